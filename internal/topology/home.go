package topology

import "github.com/cespare/xxhash/v2"

// A Home is what keeps keys together on any number of shards: a pin, or else a hash tag. A key with
// neither is its own tag.
type Home struct {
	pin int    // see pin.home
	tag uint64 // a hash of it
}

// IsPin reports whether it is one.
func (h Home) IsPin() bool { return h.pin != 0 }

// HomeOf returns a key's.
func (l *Layout) HomeOf(db int, key []byte) Home {
	if pin := l.to.pinOf(db, key); pin != nil {
		return Home{pin: pin.home}
	}
	return Home{tag: xxhash.Sum64(l.Tag(key))}
}

// Tag returns the part of a key that is hashed.
func (l *Layout) Tag(key []byte) []byte { return l.to.ring.Tag(key) }

// HasTag reports whether that is less than the whole.
func (l *Layout) HasTag(key []byte) bool { return len(l.Tag(key)) < len(key) }

// IsPinned reports whether a pin takes the whole of a database.
func (l *Layout) IsPinned(db int) bool { return l.to.pinned(db) != nil }

// EachPrefixPin calls visit for those of a database, by precedence. Pins with the same number are one Home.
func (l *Layout) EachPrefixPin(db int, visit func(prefix []byte, home int)) {
	for _, pin := range l.to.pins {
		if pin.covers(db) && len(pin.prefix) > 0 {
			visit(pin.prefix, pin.home)
		}
	}
}
