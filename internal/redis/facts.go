package redis

import (
	"cmp"
	"fmt"
	"maps"
	"reflect"
	"slices"

	"github.com/ringproxy/ringproxy/internal/keyspec"
	"github.com/ringproxy/ringproxy/internal/resp"
)

// A release is a server's version number.
type release [3]int

func (r release) String() string { return fmt.Sprintf("%d.%d.%d", r[0], r[1], r[2]) }

func (r release) atLeast(major, minor int) bool {
	return slices.Compare(r[:2], []int{major, minor}) >= 0
}

// shardFacts is what one shard has said about itself. Zero is not known.
type shardFacts struct {
	release   release
	databases int
	maxBulk   int
	// commands has only those that the built-in table lacks or has another arity for.
	commands []keyspec.Command
}

// facts is what holds for all of a pool's shards. It is immutable.
type facts struct {
	release        release
	databases      int
	databasesKnown bool
	// maxBulk is the longest argument that every shard takes. A longer one would
	// make a shard close a link that other clients share.
	maxBulk int
	table   *table
}

func (s *Service) learn(shard string, learnt shardFacts) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !reflect.DeepEqual(s.byShard[shard], learnt) {
		s.byShard[shard] = learnt
		s.facts.Store(combineFacts(s.byShard, s.opts))
	}
}

func combineFacts(byShard map[string]shardFacts, opts Options) *facts {
	f := &facts{maxBulk: resp.MaxBulk}
	var commands []keyspec.Command
	for _, name := range slices.Sorted(maps.Keys(byShard)) {
		shard := byShard[name]
		if shard.release != (release{}) && (f.release == release{} || slices.Compare(shard.release[:], f.release[:]) < 0) {
			f.release = shard.release
		}
		f.databases = lowest(f.databases, shard.databases)
		f.maxBulk = lowest(f.maxBulk, shard.maxBulk)
		commands = append(commands, shard.commands...)
	}
	f.release = cmp.Or(f.release, release{7, 0, 0})
	f.databases, f.databasesKnown = cmp.Or(f.databases, 16), f.databases > 0
	f.table = newTable(commands, opts)
	return f
}

// lowest is min for values that are zero when they are not known.
func lowest(a, b int) int { return min(cmp.Or(a, b), cmp.Or(b, a)) }
