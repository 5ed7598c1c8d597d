// Package advice works out which settings keep together the keys that clients use together. It words
// that for one refused request, and for all the traffic that a pool has seen.
//
// It knows no protocol and does no I/O. A Span belongs to a client's loop, and a Tally to a worker's.
package advice

import (
	"bytes"

	"github.com/ringproxy/ringproxy/internal/topology"
)

// A Span is the keys of one use: a transaction, a script or a multi-key command. Its size does not
// depend on theirs. The zero value has none.
type Span struct {
	layout *topology.Layout
	count  int
	db     int
	home   topology.Home

	// unlike is the key that starts least like the first. elsewhere is the first in another place.
	first, unlike, elsewhere name
	hasElsewhere             bool
	place, otherPlace        topology.Place
	// shared is how many bytes all the keys start with.
	shared int
	// heads are kept only while the keys have one home.
	heads heads

	mayPart       bool // on some number of shards
	crosses       bool // on those of today
	isStale       bool // the layout has changed under it, so places cannot be compared
	needsOneShard bool // emulation is not enough
	coversAll     bool // it is about all of a database's keys, so no hash tag helps
	passesDB      bool // it reaches beyond one database
}

// NewSpan is for a use that may be refused before it has any key.
func NewSpan(layout *topology.Layout, db int) Span { return Span{layout: layout, db: db} }

// Add adds a key.
func (s *Span) Add(layout *topology.Layout, db int, key []byte) {
	s.add(layout, db, key, layout.HomeOf(db, key), layout.Place(db, key))
	if isKombus(key) {
		s.needsOneShard = true
	}
}

// isKombus knows the keys of Celery's transport. It seems well under emulation until a worker
// stops, and then watches several keys to put its tasks back.
func isKombus(key []byte) bool {
	return bytes.HasSuffix(key, []byte("unacked_index")) || bytes.Contains(key, []byte("_kombu.binding.")) || bytes.Contains(key, []byte("\x06\x16"))
}

// AddPrefix adds keys of which only the start is known.
func (s *Span) AddPrefix(layout *topology.Layout, db int, prefix []byte) {
	home := layout.HomeOf(db, prefix)
	s.add(layout, db, prefix, home, layout.Place(db, prefix))
	if !home.IsPin() && !layout.HasTag(prefix) {
		s.mayPart = true
	}
}

// AddDatabase adds all of a database's keys.
func (s *Span) AddDatabase(layout *topology.Layout, db int) {
	if layout.IsPinned(db) {
		s.Add(layout, db, []byte(everyKey))
		return
	}
	if s.count == 0 {
		s.layout, s.db = layout, db
	}
	s.mayPart, s.coversAll = true, true
	if _, isWhole := layout.OnlyShard(db); !isWhole && len(layout.Shards) > 1 {
		s.crosses = true
	}
}

// AddPool adds every shard.
func (s *Span) AddPool(layout *topology.Layout, db int) {
	if s.count == 0 {
		s.layout, s.db = layout, db
	}
	s.mayPart, s.coversAll, s.passesDB = true, true, true
	s.crosses = s.crosses || len(layout.Shards) > 1
}

// everyKey stands for a pinned database's.
const everyKey = "*"

func (s *Span) add(layout *topology.Layout, db int, key []byte, home topology.Home, place topology.Place) {
	if s.count++; s.count == 1 {
		s.passesDB = s.passesDB || s.coversAll && db != s.db
		s.layout, s.db, s.home, s.place = layout, db, home, place
		s.first.set(key)
		s.shared = int(s.first.size)
		return
	}
	s.isStale, s.passesDB = s.isStale || layout != s.layout, s.passesDB || db != s.db
	if n := sharedBytes(s.first.bytes(), key); n < s.shared || s.count == 2 {
		s.shared = n
		s.unlike.set(key)
	}
	if s.mayPart = s.mayPart || home != s.home; !s.mayPart {
		if s.count == 2 {
			s.heads.add(prefixOf(s.first.bytes()))
		}
		s.heads.add(prefixOf(key[:min(len(key), maxName)]))
	}
	if !s.hasElsewhere && place.Number() != s.place.Number() {
		s.crosses, s.hasElsewhere, s.otherPlace = true, true, place
		s.elsewhere.set(key)
	}
}

// NeedOneShard says that emulation cannot run the use.
func (s *Span) NeedOneShard() { s.needsOneShard = true }

// MayPart reports whether its keys would be apart on some number of shards.
func (s *Span) MayPart() bool { return s.mayPart }

// Crosses reports whether they are known to be apart now.
func (s *Span) Crosses() bool { return s.crosses && !s.isStale }

// prefix returns what a pin for all its keys could be, or nil.
func (s *Span) prefix() []byte {
	if s.coversAll {
		return nil
	}
	return prefixOf(s.first.bytes()[:s.shared])
}
