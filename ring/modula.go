package ring

import (
	"cmp"
	"iter"
	"slices"
	"strings"
)

// A modula table has one slot per unit of weight, in twemproxy's order.
type modula []int32

func newModula(shards []Shard) modula {
	var slots modula
	for owner, s := range shards {
		for range s.Weight {
			slots = append(slots, int32(owner))
		}
	}
	slices.SortFunc(slots, func(a, b int32) int { return twemproxyOrder(shards[a].Name, shards[b].Name) })
	return slots
}

func twemproxyOrder(a, b string) int {
	return cmp.Or(cmp.Compare(len(a), len(b)), strings.Compare(a, b))
}

func (m modula) slot(hash uint64) int           { return int(hash % uint64(len(m))) }
func (m modula) owner(hash uint64) int          { return int(m[m.slot(hash)]) }
func (m modula) walk(hash uint64) iter.Seq[int] { return lap(m, m.slot(hash)) }

func (m modula) addShares(shares []float64) {
	for _, shard := range m {
		shares[shard] += 1 / float64(len(m))
	}
}

// lap yields every slot's owner once round, from start.
func lap(owners []int32, start int) iter.Seq[int] {
	return func(yield func(int) bool) {
		for i := range owners {
			if !yield(int(owners[(start+i)%len(owners)])) {
				return
			}
		}
	}
}
