// Package topology knows which shards a pool has, how to reach them and whether
// they answer. It knows no protocol: probes are given to it.
//
// A Layout is immutable, and is what workers route by. A Shard's health is the
// one thing that changes; any goroutine may read it or report a failure.
package topology

import (
	"slices"
	"strings"
	"time"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/ring"
)

// A Layout is a pool's routing snapshot.
type Layout struct {
	// Shards are sorted by name, so that an index means the same on every proxy
	// with the same shards. The ring's indexes are into this slice.
	Shards []*Shard
	Ring   *ring.Ring
	// Fingerprint is equal for layouts that place keys alike.
	Fingerprint string
	// Timeout is how long a shard may owe replies and make no progress.
	Timeout time.Duration

	pins []pin // by precedence
}

// NewLayout builds the layout of a pool from config.Config.Resolve. It contacts
// nothing.
func NewLayout(pool config.Pool) (*Layout, error) {
	byName := func(a, b config.Shard) int { return strings.Compare(a.Name, b.Name) }
	pool.Shards = slices.SortedFunc(slices.Values(pool.Shards), byName)
	placement, err := pool.NewRing()
	if err != nil {
		return nil, err
	}
	l := &Layout{Ring: placement, Fingerprint: placement.Fingerprint(), Timeout: pool.Timeout}
	for _, s := range pool.Shards {
		shard, err := newShard(s)
		if err != nil {
			return nil, err
		}
		l.Shards = append(l.Shards, shard)
	}
	l.addPins(pool.Pins)
	return l, nil
}

// Locate returns the index of the shard that owns a key in a database.
func (l *Layout) Locate(db int, key []byte) int {
	if l.pins != nil {
		if shard, ok := l.pinned(db, key); ok {
			return shard
		}
	}
	return l.Ring.Locate(key)
}

// AnyUp returns the index of a shard that is up, or 0 if none is.
func (l *Layout) AnyUp() int { return max(0, slices.IndexFunc(l.Shards, (*Shard).Up)) }
