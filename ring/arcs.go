package ring

import (
	"math/bits"
	"slices"
)

const (
	rowSize = 32
	// meanArcs is the most arcs that end in a row, on average.
	meanArcs = 20
)

// An arcTable answers nearly every lookup on a circle from one cache line, where the circle's own
// search takes three. An arc is a run of points with one owner.
//
// A hash's top bits choose a row. That lists the arcs that end in its range, and then the next arc.
// An entry has the next bits of the arc's end, and its owner below those.
type arcTable struct {
	rows      [][rowSize]uint16
	shift     uint
	ownerMask uint16
}

func newArcTable(c *circle) (t arcTable) {
	ends := make([]int32, 0, len(c.owners)) // growing it would take several times the memory
	for i, owner := range c.owners {
		if owner != c.owners[(i+1)%len(c.owners)] {
			ends = append(ends, int32(i))
		}
	}
	last := c.points[len(c.points)-1]
	t.shift = uint(max(0, bits.Len64(last)-bits.Len(uint(len(ends)/meanArcs))))
	t.ownerMask = 1<<min(bits.Len32(uint32(slices.Max(c.owners))), 16) - 1
	t.rows = make([][rowSize]uint16, last>>t.shift+1)
	for r := range t.rows {
		n := 0
		for ; len(ends) > 0 && c.points[ends[0]]>>t.shift == uint64(r); ends = ends[1:] {
			if n < rowSize {
				t.rows[r][n] = t.position(c.points[ends[0]]) | uint16(c.owners[ends[0]])
				n++
			}
		}
		next := c.owners[0]
		if len(ends) > 0 {
			next = c.owners[ends[0]]
		}
		for ; n < rowSize; n++ {
			t.rows[r][n] = ^t.ownerMask | uint16(next)
		}
	}
	return t
}

func (t *arcTable) position(hash uint64) uint16 { return uint16(hash<<(64-t.shift)>>48) &^ t.ownerMask }

// owner reports false for a hash that is too near an arc's end to tell, or beyond a full row.
func (t *arcTable) owner(hash uint64) (owner int, ok bool) {
	r := hash >> t.shift
	if r >= uint64(len(t.rows)) {
		return 0, false
	}
	row, at := &t.rows[r], int(t.position(hash))
	// Counting takes no branch, which would be a guess each time.
	below := func(entry uint16) uint { return uint(int(entry)-at) >> (bits.UintSize - 1) }
	part := (*[8]uint16)(row[8*((below(row[7])+below(row[15])+below(row[23]))%4):])
	entry := part[(below(part[0])+below(part[1])+below(part[2])+below(part[3])+below(part[4])+below(part[5])+below(part[6]))%8]
	return int(entry & t.ownerMask), int(entry&^t.ownerMask) > at
}
