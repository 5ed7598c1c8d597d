// Package memcached works on memcached shards for the proxy itself: it probes them, and reads,
// writes and lists their items. It needs the meta commands of 1.6 for all but the probe. It runs
// off the loops, and each store or probe belongs to one goroutine at a time.
package memcached

import (
	"context"
	"log/slog"
	"time"

	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// Backend is memcached.
type Backend struct{}

// FindShards implements backend.Backend. Every shard's address is in the file.
func (Backend) FindShards(context.Context, *topology.Layout, *slog.Logger, func(*topology.Shard)) {}

// FollowShards implements backend.Backend.
func (Backend) FollowShards(context.Context, *topology.Layout, *slog.Logger, func(*topology.Shard)) {}

// NewStore implements backend.Backend.
func (Backend) NewStore(timeout time.Duration, _ string) migrate.Store { return newStore(timeout) }
