// Package backend is how the proxy asks things of its shards for itself, on goroutines off the
// loops. It decides when to probe and to eject, and each kind of server has a package below this
// one that knows how. None of them knows of clients.
package backend

import (
	"context"
	"log/slog"
	"time"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/abilities"
	"github.com/ringproxy/ringproxy/internal/backend/memcached"
	"github.com/ringproxy/ringproxy/internal/backend/redis"
	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// A Backend is one kind of server.
type Backend interface {
	// NewStore returns a store whose requests each have the timeout, unless they carry keys'
	// contents. Its connections have the name, if that is not empty.
	NewStore(timeout time.Duration, linkName string) migrate.Store
	// NewProbes returns what makes the probe for each of one pool's shards. The probes go by a name
	// there, and refuse a server that gives the pool's own run id.
	NewProbes(name, ownRunID string, learner abilities.Learner) func(*topology.Shard) abilities.Probe
	// FindShards brings up to date those addresses that the file does not give, and calls moved
	// after each change.
	FindShards(ctx context.Context, layout *topology.Layout, log *slog.Logger, moved func(*topology.Shard))
	// FollowShards is FindShards again and again, until ctx ends. It also calls moved when an address
	// may have come to lead to another server.
	FollowShards(ctx context.Context, layout *topology.Layout, log *slog.Logger, moved func(*topology.Shard))
	Cleaner
	Examiner
}

// An Examiner answers a doctor's questions, and changes nothing.
type Examiner interface {
	// Examine fails only if the shard is down. It asks whether the commands would be taken, and runs none.
	Examine(ctx context.Context, shard *topology.Shard, timeout time.Duration, commands []string) (abilities.Facts, error)
	AskSentinels(ctx context.Context, layout *topology.Layout) []abilities.SentinelView
}

// For returns a protocol's backend.
func For(protocol config.Protocol) Backend {
	if protocol == config.Memcached {
		return memcached.Backend{}
	}
	return redis.Backend{}
}
