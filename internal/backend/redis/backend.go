// Package redis works on Redis shards for the proxy itself: it probes them, follows their
// Sentinels, and reads, writes and lists their keys. It runs off the loops, and each store or probe
// belongs to one goroutine at a time.
//
// A key is given its name on the target only by the proxy's own script, which checks a lock and can be
// waited for at the replicas. Neither is true of what MIGRATE sends, so that only stages copies.
package redis

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// Backend is Redis.
type Backend struct{}

// NewStore implements backend.Backend.
func (Backend) NewStore(timeout time.Duration, linkName string) migrate.Store {
	return newStore(timeout, linkName)
}

// FindShards implements backend.Backend by asking the Sentinels, and the Clusters that nobody has asked yet.
func (Backend) FindShards(ctx context.Context, layout *topology.Layout, log *slog.Logger, moved func(*topology.Shard)) {
	for _, shard := range layout.Shards {
		if shard.Cluster != nil && shard.Cluster.Map().State == nil {
			f := newClusterFollower(shard.Cluster, log, moved)
			f.refresh(ctx)
			f.close()
		}
	}
	if f := newFollower(layout, log, moved); f != nil {
		defer f.close()
		f.poll(ctx)
	}
}

// FollowShards implements backend.Backend. It also watches where the other shards' addresses lead.
func (Backend) FollowShards(ctx context.Context, layout *topology.Layout, log *slog.Logger, moved func(*topology.Shard)) {
	var watching sync.WaitGroup
	defer watching.Wait()
	for _, shard := range layout.Shards {
		if shard.Cluster != nil {
			watching.Go(func() { newClusterFollower(shard.Cluster, log, moved).follow(ctx) })
		} else if shard.Master == "" {
			w := &addressWatch{shard: shard, log: log, moved: moved}
			watching.Go(func() { w.watch(ctx, layout.Config.AddressCheck) })
		}
	}
	if f := newFollower(layout, log, moved); f != nil {
		f.follow(ctx)
	}
}
