package migrate

import (
	"context"
	"errors"
	"time"

	"github.com/ringproxy/ringproxy/internal/topology"
)

// OwnKeyPrefix starts the keys that a Store keeps for itself, which never move.
const OwnKeyPrefix = "ringproxy:migration:"

// ErrFull is a shard's refusal of a write for want of memory.
var ErrFull = errors.New("it is full")

// A Store is one protocol's way of working on shards. One goroutine uses it.
type Store interface {
	// Present counts those of the keys that a shard has.
	Present(ctx context.Context, shard *topology.Shard, db int, keys []string) (int, error)
	// Move leaves none of the keys on from. A copy that to already has is kept.
	Move(ctx context.Context, from, to *topology.Shard, db int, keys []string) error
	// Settle waits for the end of any move that was given up on.
	Settle(ctx context.Context) error
	// Scan visits every key that the shard has throughout, a page at a time.
	Scan(ctx context.Context, shard *topology.Shard, visit func(db int, keys []string) error) error
	Count(ctx context.Context, shard *topology.Shard) (int64, error)
	// Lock tries to take the fleet's lock, which lives on a shard and expires by itself.
	Lock(ctx context.Context, shard *topology.Shard, ttl time.Duration) (bool, error)
	Unlock(ctx context.Context, shard *topology.Shard) error

	// Identify returns what tells this server from any other.
	Identify(ctx context.Context, shard *topology.Shard) (string, error)
	// Rehearse tries a move between two shards, and makes to fit to take over from from.
	Rehearse(ctx context.Context, from, to *topology.Shard) error
	// Marker returns what Mark has left on the shard.
	Marker(ctx context.Context, shard *topology.Shard) (topology.Mark, error)
	Mark(ctx context.Context, shard *topology.Shard, mark topology.Mark) error
	// Fence closes those connections to the shard whose names are to be shut out.
	Fence(ctx context.Context, shard *topology.Shard, shutOut func(linkName string) bool) error
	// Samples says that a Scan which ends early costs little.
	Samples() bool
	Close()
}
