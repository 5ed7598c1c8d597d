package ring

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
)

func TestTheArcTableAgreesWithTheFirstPointAtOrAfterAHash(t *testing.T) {
	for seed := range uint64(300) {
		random := rand.New(rand.NewPCG(seed, 0))
		owners, width := int32(1+random.IntN(1<<random.IntN(18))), random.IntN(64)
		points := make([]point, 1+random.IntN(1<<random.IntN(12)))
		for i := range points { // some seeds crowd them into a few rows
			points[i] = point{random.Uint64() >> width >> random.IntN(1+int(seed%3)*8), random.Int32N(owners)}
		}
		c := circleOf(points, 1, cmp.Compare[int32])
		hashes := []uint64{0, math.MaxUint64}
		for _, p := range c.points {
			hashes = append(hashes, p-1, p, p+1, random.Uint64()>>width, p>>c.arcs.shift<<c.arcs.shift, p|(1<<c.arcs.shift-1))
		}
		for _, hash := range hashes {
			first, _ := slices.BinarySearch(c.points, hash)
			if got, want := c.owner(hash), int(c.owners[first%len(points)]); got != want {
				t.Fatalf("seed %d: %#x goes to %d, want %d", seed, hash, got, want)
			}
		}
	}
}
