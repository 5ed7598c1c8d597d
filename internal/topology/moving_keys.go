package topology

import (
	"errors"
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

// Route returns a key's earlier owner and its new one. The layout must have both.
func (l *Layout) Route(db int, key []byte) (from, to *Shard) {
	return l.from.owner(db, key), l.to.owner(db, key)
}

// Sources returns the shards of the earlier placement.
func (l *Layout) Sources() []*Shard { return l.from.distinct }

// Owners returns the shards of the placement that keys are in or are moving to.
func (l *Layout) Owners() []*Shard { return l.to.distinct }
