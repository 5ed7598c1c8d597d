package migrate

import (
	"context"
	"slices"
	"time"

	"github.com/ringproxy/ringproxy/internal/topology"
)

const lockRetry = 500 * time.Microsecond

// alone is locked for a mover, which needs no lock outside a fleet.
func (m *Mover) alone(ctx context.Context, sources []*topology.Shard, work func() error) error {
	if m.permit == nil {
		return work()
	}
	// Other proxies get their turn at the lock.
	time.Sleep(2*lockRetry - time.Since(m.unlocked))
	defer func() { m.unlocked = time.Now() }()
	return locked(ctx, m.layout, m.stores[sources[0]], sources, func() error {
		if !m.permit.ValidAt(time.Now()) {
			return topology.ErrUnsure
		}
		return work()
	})
}

// locked runs work while no other proxy moves keys. One that dies with the lock holds
// the others up for half the pool's timeout, which their requests outlast.
//
// A flush deletes locks, so the sources of keys are locked as well as the first shard:
// each then stays locked for as long as it has anything to move.
func locked(ctx context.Context, layout *topology.Layout, store Store, sources []*topology.Shard, work func() error) error {
	first := layout.Shards[layout.AnyUp()]
	others := slices.DeleteFunc(slices.Clone(sources), func(s *topology.Shard) bool { return s == first })
	for _, shard := range slices.Insert(others, 0, first) {
		if err := lock(ctx, store, shard, layout.Config.Timeout/2); err != nil {
			return err
		}
		defer func() { _ = store.Unlock(ctx, shard) }() // it expires anyway
	}
	return work()
}

func lock(ctx context.Context, store Store, shard *topology.Shard, ttl time.Duration) error {
	for ; ; time.Sleep(lockRetry) {
		if ok, err := store.Lock(ctx, shard, ttl); ok || err != nil {
			return err
		}
	}
}
