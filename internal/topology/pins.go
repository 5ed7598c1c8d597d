package topology

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/ringproxy/ringproxy/config"
)

const anyDB = -1

type pin struct {
	db     int
	prefix []byte // empty for a whole database
	shard  int
}

// rank orders pins by precedence: whole databases, then longer prefixes, then
// those for one database.
func (p pin) rank(other pin) int {
	whole := func(p pin) int { return min(len(p.prefix), 1) }
	return cmp.Or(whole(p)-whole(other), len(other.prefix)-len(p.prefix), other.db-p.db, bytes.Compare(p.prefix, other.prefix))
}

func (l *Layout) addPins(pins []config.Pin) {
	for _, p := range pins {
		next := pin{db: anyDB, prefix: []byte(p.Prefix)}
		if p.DB != nil {
			next.db = *p.DB
		}
		next.shard = slices.IndexFunc(l.Shards, func(s *Shard) bool { return s.Name == p.Shard })
		l.pins = append(l.pins, next)
	}
	slices.SortFunc(l.pins, pin.rank)
	for _, p := range l.pins {
		l.Fingerprint = fmt.Sprintf("%016x", xxhash.Sum64(fmt.Appendf(nil, "%s %d %x %d", l.Fingerprint, p.db, p.prefix, p.shard)))
	}
}

func (p *pin) covers(db int) bool { return p.db == anyDB || p.db == db }

// pinned looks at the key and then at its hash tag, so that a key and another
// that has it as a tag stay together.
func (l *Layout) pinned(db int, key []byte) (shard int, ok bool) {
	for _, text := range [...][]byte{key, l.Ring.Tag(key)} {
		for i := range l.pins {
			if p := &l.pins[i]; p.covers(db) && bytes.HasPrefix(text, p.prefix) {
				return p.shard, true
			}
		}
	}
	return 0, false
}

// Home returns the shard that holds the whole of a database, if one does.
func (l *Layout) Home(db int) (shard int, ok bool) {
	for _, p := range l.pins {
		if p.db == db && len(p.prefix) == 0 {
			return p.shard, true
		}
	}
	return 0, len(l.Shards) == 1
}

// Confines reports whether all keys that start with prefix have the same owner.
func (l *Layout) Confines(db int, prefix []byte) bool {
	if _, ok := l.Home(db); ok {
		return true
	}
	confined := len(l.Ring.Tag(prefix)) < len(prefix)
	for _, p := range l.pins {
		switch {
		case !p.covers(db):
		case bytes.HasPrefix(prefix, p.prefix):
			confined = true
		case bytes.HasPrefix(p.prefix, prefix) && p.shard != l.Locate(db, prefix):
			return false
		}
	}
	return confined
}

// HasDatabasePins reports whether a key's owner can depend on its database.
func (l *Layout) HasDatabasePins() bool {
	return slices.ContainsFunc(l.pins, func(p pin) bool { return p.db != anyDB })
}
