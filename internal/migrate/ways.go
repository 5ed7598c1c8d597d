package migrate

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/ringproxy/ringproxy/internal/topology"
)

// A Way is how a key gets from one shard to another.
type Way string

// The ways, of which a pair of shards uses the first that works.
const (
	// Direct has the source send the key to the target.
	Direct Way = "MIGRATE"
	// Dumped takes it through the proxy in the source's own format.
	Dumped Way = "DUMP and RESTORE"
	// ByType reads what it holds and writes that, in a format that every server has.
	ByType Way = "type"
)

// A PairsWay is the way from one shard to another. Its JSON is a stable interface.
type PairsWay struct {
	From string `json:"from"`
	To   string `json:"to"`
	Way  Way    `json:"way"`
}

// maxPairsNamed is the most that DescribeWays lists for one way.
const maxPairsNamed = 6

// DescribeWays gives a line for each way that is in use.
func DescribeWays(ways []PairsWay) (lines []string) {
	for _, way := range []Way{Direct, Dumped, ByType} {
		var pairs []string
		for _, w := range ways {
			if w.Way == way {
				pairs = append(pairs, w.From+" to "+w.To)
			}
		}
		if len(pairs) > maxPairsNamed {
			pairs = []string{fmt.Sprint(len(pairs), " pairs of shards")}
		}
		if pairs != nil {
			lines = append(lines, fmt.Sprintf("by %s: %s", way, strings.Join(pairs, ", ")))
		}
	}
	return lines
}

// ways is what one proxy has found out about its pairs of shards. Any goroutine may use it.
type ways struct {
	mu    sync.Mutex
	known map[[2]string]Way
}

// between gives Dumped for a pair that has not been tried.
func (w *ways) between(from, to *topology.Shard) Way {
	w.mu.Lock()
	defer w.mu.Unlock()
	return cmp.Or(w.known[[2]string{from.Name, to.Name}], Dumped)
}

func (w *ways) set(from, to *topology.Shard, way Way) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.known == nil {
		w.known = map[[2]string]Way{}
	}
	w.known[[2]string{from.Name, to.Name}] = way
}

func (w *ways) forget(from, to *topology.Shard) {
	w.mu.Lock()
	defer w.mu.Unlock()
	delete(w.known, [2]string{from.Name, to.Name})
}

// Ways gives those of the pairs that have been tried, in order.
func (k *Keeper) Ways(pairs [][2]*topology.Shard) (list []PairsWay) {
	k.ways.mu.Lock()
	defer k.ways.mu.Unlock()
	for _, pair := range pairs {
		if way := k.ways.known[[2]string{pair[0].Name, pair[1].Name}]; way != "" {
			list = append(list, PairsWay{pair[0].Name, pair[1].Name, way})
		}
	}
	slices.SortFunc(list, func(a, b PairsWay) int { return cmp.Or(cmp.Compare(a.From, b.From), cmp.Compare(a.To, b.To)) })
	return list
}
