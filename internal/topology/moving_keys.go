package topology

import (
	"errors"
	"slices"
	"unsafe"
)

// A Key is a key in a database.
type Key struct {
	DB   int
	Name string
}

// Bytes returns the name, to be read only. Copies were 4% of the profile of a sweep (bench/reshard).
func (k Key) Bytes() []byte { return unsafe.Slice(unsafe.StringData(k.Name), len(k.Name)) }

// A Need is what must have left its earlier owners before a request can run.
type Need struct {
	Keys   []Key
	Groups []Group
}

// Size is the number of keys and groups.
func (n Need) Size() int { return len(n.Keys) + len(n.Groups) }

// ErrRetired is what a Mover gives once its layout is being replaced.
var ErrRetired = errors.New("the layout is changing")

// A Mover brings keys to their new owners. Its methods do not block, and call done
// once, on any goroutine.
type Mover interface {
	// Move is done when nothing of what is needed is left on its earlier owner.
	Move(need Need, done func(error))
	// Hold is done when no key is in flight, and keeps it so until release is called.
	Hold(done func(release func(), err error))
}

// Moves reports whether a key's owner is changing.
func (l *Layout) Moves(db int, key []byte) bool {
	from, to := l.Route(db, key)
	return from != to
}

// Route returns a key's earlier owner and its new one. The layout must have both. A key of an
// abandoned shard counts as being on its new owner already.
func (l *Layout) Route(db int, key []byte) (from, to *Shard) {
	if from, to = l.from.owner(db, key), l.to.owner(db, key); l.IsAbandoned(from) {
		from = to
	}
	return from, to
}

// Sources returns the shards of the earlier placement that keys can be fetched from.
func (l *Layout) Sources() []*Shard { return l.sources }

// IsAbandoned reports whether a shard's keys are given up.
func (l *Layout) IsAbandoned(shard *Shard) bool { return slices.Contains(l.abandoned, shard) }

func (l *Layout) noteAbandoned() {
	shards := l.to.distinct
	if l.from != nil {
		shards = slices.Concat(shards, l.from.distinct)
	}
	for _, line := range slices.Concat(l.Config.Shards, l.Config.Earlier().Shards) {
		if !line.Abandon {
			continue
		}
		if i := slices.IndexFunc(shards, func(s *Shard) bool { return s.Name == line.Name }); i >= 0 {
			l.abandoned = append(l.abandoned, shards[i])
		}
	}
}

// Owners returns the shards of the placement that keys are in or are moving to.
func (l *Layout) Owners() []*Shard { return l.to.distinct }
