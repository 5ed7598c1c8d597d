package proxy

import (
	"context"
	"fmt"

	"github.com/ringproxy/ringproxy/internal/fleet"
	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// These methods make a pool a fleet.Host, and need no lock. migrateAlone uses them too.

func (p *pool) Plan() topology.Plan { return p.base.Load().Plan() }

func (p *pool) Follow(ctx context.Context, state fleet.State) error {
	if now := p.stage.Load(); now.State == state && now.drained && now.base == p.base.Load() {
		return nil
	}
	if !p.proxy.changing.LockUnless(ctx.Done()) {
		return ctx.Err()
	}
	defer p.proxy.changing.Unlock()
	if p.proxy.running.Err() != nil || !p.Plan().Covers(state.Plan) {
		return topology.ErrRetired
	}
	return p.enter(state)
}

func (p *pool) Prepare(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, preflightTime)
	defer cancel()
	base := p.base.Load()
	if base.Plan().From == "" {
		return topology.ErrRetired
	}
	if err := p.preflight(ctx, base, migrate.Unknown); err != nil {
		return err
	}
	return p.mark(ctx, base)
}

func (p *pool) Marker(ctx context.Context) (topology.Mark, error) {
	store, layout := p.newStore(), p.layout.Load()
	defer store.Close()
	return store.Marker(ctx, layout.Shards[layout.AnyUp()])
}

func (p *pool) Fence(ctx context.Context, shutOut func(string) bool) error {
	store := p.newStore()
	defer store.Close()
	for _, shard := range p.layout.Load().Shards {
		if err := store.Fence(ctx, shard, shutOut); err != nil {
			return fmt.Errorf("shard %s: %w", shard.Name, err)
		}
	}
	return nil
}

func (p *pool) Sweep(ctx context.Context) error {
	if mover := p.stage.Load().mover; mover != nil {
		return mover.Sweep(ctx, &p.meter, p.log)
	}
	return topology.ErrRetired
}

func (p *pool) Disconnect() { p.relay.CloseLinks(topology.ErrUnsure) }
