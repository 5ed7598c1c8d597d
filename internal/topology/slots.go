package topology

import (
	"bytes"
	"strconv"
	"sync"
)

// Slots is how many a Redis Cluster has.
const Slots = 16384

// crcTable is for CRC-16/XMODEM, by which a Cluster hashes keys.
var crcTable = func() (table [256]uint16) {
	for i := range table {
		sum := uint16(i) << 8
		for range 8 {
			sum = sum<<1 ^ sum>>15*0x1021
		}
		table[i] = sum
	}
	return table
}()

// SlotOf returns a key's slot.
func SlotOf(key []byte) int {
	if open := bytes.IndexByte(key, '{'); open >= 0 {
		if n := bytes.IndexByte(key[open+1:], '}'); n > 0 {
			key = key[open+1:][:n]
		}
	}
	var sum uint16
	for _, c := range key {
		sum = sum<<8 ^ crcTable[byte(sum>>8)^c]
	}
	return int(sum % Slots)
}

// tagNumbers has, for each slot, the lowest number whose digits hash to it. They are in stored names.
var tagNumbers = sync.OnceValue(func() *[Slots]int32 {
	var numbers [Slots]int32
	var digits []byte
	for n, left := int32(1), Slots; left > 0; n++ {
		digits = strconv.AppendInt(digits[:0], int64(n), 10)
		if slot := SlotOf(digits); numbers[slot] == 0 {
			numbers[slot] = n
			left--
		}
	}
	return &numbers
})

// TagFor returns a hash tag, with its braces, that puts a key in a slot.
func TagFor(slot int) string { return "{" + strconv.Itoa(int(tagNumbers()[slot])) + "}" }

// A Place is where keys can be used together: a shard, and in a Cluster one slot of it.
type Place struct {
	Shard int
	slot  uint16 // plus one
}

// Slot reports false for a place that is a whole shard.
func (p Place) Slot() (slot int, ok bool) { return int(p.slot) - 1, p.slot != 0 }

// Tag is TagFor its slot, or else "".
func (p Place) Tag() string {
	if slot, ok := p.Slot(); ok {
		return TagFor(slot)
	}
	return ""
}

// Number is below Layout.Places.
func (p Place) Number() int {
	if slot, ok := p.Slot(); ok {
		return slot
	}
	return p.Shard
}

// Place returns that of a key in a database.
func (l *Layout) Place(db int, key []byte) Place {
	if l.slots != nil {
		return l.PlaceNumbered(SlotOf(key))
	}
	return Place{Shard: l.locateOnRing(db, key)}
}

// Places counts those that keys can have.
func (l *Layout) Places() int {
	if l.slots != nil {
		return Slots
	}
	return len(l.Shards)
}

// PlaceNumbered reverses Place.Number.
func (l *Layout) PlaceNumbered(n int) Place {
	if l.slots != nil {
		return Place{l.index[0] + int(l.slots.owners[n]), uint16(n + 1)}
	}
	return Place{Shard: n}
}
