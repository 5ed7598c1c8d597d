package topology

import (
	"errors"
)

// A Key is a key in a database.
type Key struct {
	DB   int
	Name string
}

// ErrRetired is what a Mover gives once its layout is being replaced.
var ErrRetired = errors.New("the layout is changing")

// A Mover brings keys to their new owners. Its methods do not block, and call done
// once, on any goroutine.
type Mover interface {
	// Move is done when none of the keys is left on its earlier owner.
	Move(keys []Key, done func(error))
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

// Leaves reports whether a key is to move away from a shard.
func (l *Layout) Leaves(shard *Shard, db int, key []byte) bool {
	return l.to.owner(db, key) != shard && l.from.owner(db, key) == shard
}

// Sources returns the shards of the earlier placement.
func (l *Layout) Sources() []*Shard { return l.from.shards }
