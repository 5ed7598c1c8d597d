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
	allow   allowList
}

// Allow sets the commands to pass on though they are refused by default.
func (s *Service) Allow(names []string) { s.revise(func() bool { s.allow = names; return true }) }

func (s *Service) learn(shard string, learnt shardFacts) {
	s.revise(func() bool {
		changed := !reflect.DeepEqual(s.byShard[shard], learnt)
		s.byShard[shard] = learnt
		return changed
	})
}

func (s *Service) forget(shard string) {
	s.revise(func() bool { delete(s.byShard, shard); return true })
}

func (s *Service) revise(change func() bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if change() {
		s.facts.Store(combineFacts(s.byShard, s.allow))
	}
}

func combineFacts(byShard map[string]shardFacts, allow allowList) *facts {
	f := &facts{maxBulk: resp.MaxBulk, allow: allow}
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
	f.table = newTable(commands, allow)
	return f
}

// lowest is min for values that are zero when they are not known.
func lowest(a, b int) int { return min(cmp.Or(a, b), cmp.Or(b, a)) }
