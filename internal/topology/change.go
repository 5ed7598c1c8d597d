package topology

import (
	"slices"
	"strconv"
)

// samples makes the estimate in Remapped good to about 0.3 percentage points.
const samples = 100_000

// Remapped estimates the fraction of keys whose shard's name differs between two
// layouts, leaving pins aside.
func Remapped(from, to *Layout) float64 {
	moved := 0
	var key []byte
	for i := range samples {
		key = strconv.AppendInt(key[:0], int64(i), 10)
		if from.Shards[from.Ring.Locate(key)].Name != to.Shards[to.Ring.Locate(key)].Name {
			moved++
		}
	}
	return float64(moved) / samples
}

// PinsLike reports whether two layouts have the same pins.
func (l *Layout) PinsLike(other *Layout) bool {
	return slices.EqualFunc(l.pins, other.pins, func(a, b pin) bool {
		return a.rank(b) == 0 && l.Shards[a.shard].Name == other.Shards[b.shard].Name
	})
}
