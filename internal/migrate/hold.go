package migrate

import (
	"context"
	"time"

	"github.com/ringproxy/ringproxy/internal/topology"
)

// hold stops this proxy's moves, then its fleet's, and then voids those that were given up on.
func (m *Mover) hold(parent context.Context, done func(release func(), err error)) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(parent), m.layout.Config.Timeout)
	defer cancel()
	if err := m.turns.Acquire(ctx, int64(len(m.sources))); err != nil {
		done(nil, errLongMove)
		return
	}
	defer m.turns.Release(int64(len(m.sources)))
	lock := Lock{sourceLock, newToken(m.layout.Fingerprint, nil), m.layout.Config.Timeout}
	var err error
	if m.permit != nil {
		// A flush deletes these, but each source stays locked for as long as it has anything to move.
		defer func() {
			ctx, cancel := context.WithTimeout(context.WithoutCancel(parent), lockTime(m.layout)/4)
			defer cancel()
			for _, shard := range m.layout.Sources() {
				m.keeper.withStore(shard, func(store Store) { _ = store.Unlock(ctx, shard, lock.Token, sourceLock) }) // it expires anyway
			}
		}()
		err = m.onEach(ctx, m.layout.Sources(), func(store Store, shard *topology.Shard) error { return awaitLock(ctx, store, shard, lock) })
	}
	if err == nil {
		err = m.onEach(ctx, m.layout.Shards, func(store Store, shard *topology.Shard) error {
			return store.Unlock(ctx, shard, "", targetLocks(m.layout)...)
		})
	}
	if err == nil && !m.permit.ValidAt(time.Now()) {
		err = topology.ErrUnsure
	}
	if err != nil {
		done(nil, err)
		return
	}
	released := make(chan struct{})
	done(func() { close(released) }, nil)
	<-released
}

// onEach works on one shard after another, until one fails.
func (m *Mover) onEach(ctx context.Context, shards []*topology.Shard, work func(Store, *topology.Shard) error) error {
	for _, shard := range shards {
		err := shard.Down()
		if err == nil {
			m.keeper.withStore(shard, func(store Store) { err = twice(ctx, func() error { return work(store, shard) }) })
		}
		if err != nil {
			return shardError(shard, err)
		}
	}
	return nil
}
