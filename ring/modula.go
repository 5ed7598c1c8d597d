package ring

import (
	"cmp"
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
	slices.SortFunc(slots, func(a, b int32) int {
		x, y := shards[a].Name, shards[b].Name
		return cmp.Or(cmp.Compare(len(x), len(y)), strings.Compare(x, y))
	})
	return slots
}

func (m modula) slot(hash uint64) int { return int(hash % uint64(len(m))) }
func (m modula) owners() []int32      { return m }
func (m modula) width(int) float64    { return 1 / float64(len(m)) }
