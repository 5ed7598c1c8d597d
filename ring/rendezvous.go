package ring

import (
	"cmp"
	"iter"
	"slices"
)

// A rendezvous table is go-redis Ring's: the shard that scores highest with a key's
// hash owns it. It holds the hash of each shard's name.
type rendezvous []uint64

func newRendezvous(shards []Shard, sum func([]byte) uint64) (r rendezvous) {
	for _, s := range shards {
		r = append(r, sum([]byte(s.Name)))
	}
	return r
}

func (r rendezvous) score(shard int, hash uint64) uint64 {
	x := hash ^ r[shard]
	x ^= x >> 12
	x ^= x << 25
	x ^= x >> 27
	return x * 2685821657736338717
}

func (r rendezvous) owner(hash uint64) (best int) {
	var highest uint64
	for shard := range r {
		if score := r.score(shard, hash); score > highest {
			best, highest = shard, score
		}
	}
	return best
}

func (r rendezvous) walk(hash uint64) iter.Seq[int] {
	order := make([]int, len(r))
	for i := range order {
		order[i] = i
	}
	slices.SortFunc(order, func(a, b int) int { return cmp.Compare(r.score(b, hash), r.score(a, hash)) })
	return slices.Values(order)
}

func (r rendezvous) addShares(shares []float64) {
	for i := range shares {
		shares[i] = 1 / float64(len(r))
	}
}
