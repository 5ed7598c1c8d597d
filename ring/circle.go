package ring

import (
	"cmp"
	"iter"
	"math"
	"math/bits"
	"slices"
	"strconv"
	"strings"
)

// A circle is the consistent-hashing table: a slot for each point, in order.
//
// A hash's top bits choose a bucket. There are at least as many buckets as
// points, so the search within one is over about one point at any ring size.
type circle struct {
	points []uint64
	owners []int32
	span   float64  // the number of possible hashes
	first  []uint32 // first[b] is the first point in bucket b or a later one
	shift  uint
	arcs   arcTable
}

type point struct {
	hash  uint64
	owner int32
}

func newCircle(shards []Shard, vnodes int, sum func([]byte) uint64) *circle {
	total, span := 0, float64(1<<32)
	for _, s := range shards {
		total += vnodes * s.Weight
	}
	points := make([]point, 0, total)
	for owner, s := range shards {
		label := append(make([]byte, 0, len(s.Name)+16), s.Name+"#"...)
		for i := range vnodes * s.Weight {
			points = append(points, point{sum(strconv.AppendInt(label, int64(i), 10)), int32(owner)})
		}
	}
	if slices.ContainsFunc(points, func(p point) bool { return p.hash > math.MaxUint32 }) {
		span = 1 << 64
	}
	return circleOf(points, span, func(a, b int32) int { return strings.Compare(shards[a].Name, shards[b].Name) })
}

// circleOf puts equal points in the order of their owners.
func circleOf(points []point, span float64, order func(a, b int32) int) *circle {
	slices.SortFunc(points, func(a, b point) int {
		if a.hash != b.hash {
			return cmp.Compare(a.hash, b.hash)
		}
		return order(a.owner, b.owner)
	})
	c := &circle{points: make([]uint64, len(points)), owners: make([]int32, len(points)), span: span}
	for i, p := range points {
		c.points[i], c.owners[i] = p.hash, p.owner
	}
	c.index()
	c.arcs = newArcTable(c)
	return c
}

// index spans the buckets over the bits that the points use, so that a hash
// narrower than 64 bits is found just as fast.
func (c *circle) index() {
	bucketBits := bits.Len(uint(len(c.points)))
	c.shift = uint(max(0, bits.Len64(c.points[len(c.points)-1])-bucketBits))
	c.first = make([]uint32, 1<<bucketBits+1)
	next := 0
	for b := range c.first {
		for next < len(c.points) && c.points[next]>>c.shift < uint64(b) {
			next++
		}
		c.first[b] = uint32(next)
	}
}

func (c *circle) slot(hash uint64) int {
	if hash > c.points[len(c.points)-1] {
		return 0
	}
	bucket := hash >> c.shift
	lo, hi := int(c.first[bucket]), int(c.first[bucket+1])
	for lo < hi {
		if mid := (lo + hi) / 2; c.points[mid] < hash {
			lo = mid + 1
		} else {
			hi = mid
		}
	}
	return lo
}

func (c *circle) owner(hash uint64) int {
	if owner, ok := c.arcs.owner(hash); ok {
		return owner
	}
	return int(c.owners[c.slot(hash)])
}

func (c *circle) walk(hash uint64) iter.Seq[int] { return lap(c.owners, c.slot(hash)) }

func (c *circle) addShares(shares []float64) {
	shares[c.owners[0]] = 1 - float64(c.points[len(c.points)-1]-c.points[0])/c.span
	for i := 1; i < len(c.points); i++ {
		shares[c.owners[i]] += float64(c.points[i]-c.points[i-1]) / c.span
	}
}
