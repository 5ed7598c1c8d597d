package reshard

import (
	"context"
	"slices"
	"time"

	"github.com/ringproxy/ringproxy/internal/fleet"
	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/pause"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// renewInterval is how often the record is put back where it is missing.
const renewInterval = time.Second

// patience is how long a shard has to answer for the record. The others can do without it.
func patience(layout *topology.Layout) time.Duration { return min(layout.Config.Timeout, time.Second) }

// restingInterval is renewInterval for when no key moves. The record grows with the pool, and every
// shard has a copy.
func restingInterval(layout *topology.Layout) time.Duration {
	n := len(layout.Shards)
	return renewInterval * time.Duration(1+min(n*n/1024, 60))
}

// heeded leaves out the shards that have been given up.
func heeded(layout *topology.Layout, seen []migrate.Sighting) []migrate.Sighting {
	return slices.DeleteFunc(slices.Clone(seen), func(s migrate.Sighting) bool { return layout.IsAbandoned(s.Shard) })
}

// record puts a state in the record. A shard must have it before any key moves.
func (p *Pool) record(ctx context.Context, generation int64, state fleet.State) error {
	before, base := p.keeper.Record(), p.Base()
	if state.From == "" && before.Generation == 0 && !p.file.Load().isAuto() {
		return nil // a manual pool that has never migrated leaves nothing on its shards
	}
	if state.Phase == migrate.Moving && before.Phase == migrate.Preparing && !before.Rollback && base.Plan() == state.Plan {
		// Clients may have loaded some since the checks.
		if _, err := p.keeper.ShareLibraries(ctx, base, nil); err != nil {
			p.Log.Warn("function libraries may differ between the shards", "error", err)
		}
	}
	p.keeper.Advance(generation, state.Plan, state.Phase)
	if seen := p.renew(ctx, base); state.From != "" {
		return migrate.AnyAnswered(seen)
	}
	return nil
}

// renew brings the record up to date on the shards that it is about.
func (p *Pool) renew(ctx context.Context, base *topology.Layout) []migrate.Sighting {
	record, policy := p.keeper.Record(), keepMark
	if p.member == nil && base.Plan().From != "" {
		policy = p.markAlone
	}
	switch plan, current := base.Plan(), (topology.Plan{To: record.To}); {
	case plan == record.Plan, p.member != nil && plan == record.Reversed():
		return p.keeper.Sync(ctx, base.Shards, patience(base), policy)
	case p.member != nil && plan.Covers(current), plan == current && !record.IsUnfinished():
		return p.keeper.Sync(ctx, base.For(current).Shards, patience(base), policy)
	}
	return nil
}

// tend looks after the record until the next change of base. With no plan, no fleet and no
// reshard: auto it only reads it once.
func (p *Pool) tend(ctx context.Context, isFirst bool) {
	base, interval := p.Base(), renewInterval
	if base.Plan().From == "" {
		interval = restingInterval(base)
	}
	if p.member == nil && base.Plan().From == "" {
		defer p.keeper.Close()
		if p.file.Load().isAuto() {
			p.keepLayout(ctx, base)
		}
		for wait := 10 * time.Millisecond; ctx.Err() == nil; wait = min(2*wait, renewInterval) {
			if seen := p.keeper.Look(ctx, base.Shards, patience(base)); migrate.AnyAnswered(seen) == nil {
				if p.noticeUnfinished(ctx, base, seen); !p.unfinished.Load() {
					p.noticeStrays(ctx, base, seen, isFirst)
				}
				return
			}
			pause.For(ctx, wait)
		}
	}
	var tidying *pause.Task
	defer func() { tidying.Stop() }()
	for pause.For(ctx, interval) {
		now := p.stage.Load()
		if p.member != nil && now.Phase == migrate.Stable && p.file.Load().isAuto() && p.permit.ValidAt(time.Now()) {
			p.keeper.Advance(now.Generation, now.Plan, now.Phase) // which a reload to reshard: auto has yet to record
		}
		if p.member == nil && now.Phase == migrate.Moving {
			p.keeper.Advance(p.generationAlone(now.Plan), now.Plan, now.Phase)
		}
		if seen := p.renew(ctx, base); now.Phase == migrate.Stable && now.mover != nil && tidying.HasEnded() {
			tidying = p.Tasks.Go(func(ctx context.Context) { _ = p.tidy(ctx, now, seen) }) // it ends only with the stage
		}
	}
}

// tidy clears a source that has come back with old copies after the end of the base's plan.
func (p *Pool) tidy(ctx context.Context, now *stage, seen []migrate.Sighting) error {
	sources := now.mover.Relapsed(seen)
	if record := p.keeper.Record(); sources == nil || record.Plan != now.base.Plan() || record.IsUnfinished() {
		return nil
	}
	if err := p.awaitOwnServers(ctx, now.base); err != nil {
		return err
	}
	return now.mover.Tidy(ctx, sources, p.Log)
}

// awaitOwnServers waits until no other pool uses a layout's servers. A plan that had begun before
// the proxy started has had no checks.
func (p *Pool) awaitOwnServers(ctx context.Context, layout *topology.Layout) error {
	for err := p.checkPools(ctx, layout, p.OtherPools()); err != nil; err = p.checkPools(ctx, layout, p.OtherPools()) {
		if p.meter.Read().Problem != err.Error() {
			p.Log.Warn("the sweep is paused", "error", err)
		}
		if p.meter.Set(migrate.Progress{Problem: err.Error()}); !pause.For(ctx, renewInterval) {
			return ctx.Err()
		}
	}
	return nil
}

// sweep returns nil once the record says that every key has moved.
func (p *Pool) sweep(ctx context.Context) error {
	now, generation := p.stage.Load(), p.keeper.Record().Generation
	if now.From == "" {
		return topology.ErrRetired
	}
	if err := p.awaitOwnServers(ctx, now.base); err != nil {
		return err
	}
	if err := now.mover.Sweep(ctx, &p.meter, p.Log); err != nil {
		return err
	}
	return p.record(ctx, generation, fleet.State{Plan: topology.Plan{To: now.To}, Phase: migrate.Stable})
}

// countConflicts goes on for as long as there can be any. It takes a fiftieth of a shard's
// time at most, however large the last database is.
func (p *Pool) countConflicts(ctx context.Context) {
	base, store := p.Base(), p.newStore()
	defer store.Close()
	for wait := renewInterval / 4; !store.IsCache() && pause.For(ctx, wait); {
		began, hasPlan := time.Now(), base.Plan().From != ""
		if wait = renewInterval; p.keeper.Record().Generation == 0 {
			continue
		}
		found, err := migrate.ListConflicts(ctx, store, base.Shards)
		if err == nil || int64(len(found)) > p.conflicts.Load() {
			p.conflicts.Store(int64(len(found)))
		}
		if err == nil && found == nil && !hasPlan {
			return
		}
		if err == nil {
			wait = max(wait, 50*time.Since(began))
		}
	}
}

// keepMark leaves alone what may be the mark of another proxy's next plan.
func keepMark(r migrate.Record, s migrate.Sighting) topology.Mark {
	switch {
	case s.Record.Generation == r.Generation && s.Mark != topology.Mark{}:
		return s.Mark
	case r.IsUnfinished():
		return topology.Mark{Plan: r.Plan}
	}
	return topology.Mark{}
}
