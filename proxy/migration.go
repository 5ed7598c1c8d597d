package proxy

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/ringproxy/ringproxy/internal/fleet"
	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/pause"
	"github.com/ringproxy/ringproxy/internal/topology"
)

var errUndrained = errors.New("some clients are still finishing requests under the earlier layout")

// A stage is what a pool routes by now, which during a migration need not be its file's
// plan. Whoever changes it holds Proxy.changing.
type stage struct {
	fleet.State
	base    *topology.Layout // the file that it was made from
	mover   *migrate.Mover   // nil if no key is to move
	moving  *task
	drained bool // no request is routed by an earlier stage
}

// enter routes by a state, which the base must know.
func (p *pool) enter(state fleet.State) error {
	base, old := p.base.Load(), p.stage.Load()
	next := *old
	next.State = state
	switch {
	case old.base != base || old.Plan != state.Plan:
		old.moving.stop()
		layout := base.For(state.Plan)
		if next.base, next.mover, next.moving = base, nil, nil; state.From != "" {
			mover := migrate.NewMover(layout, p.newStore, p.permit, &p.moved)
			layout.Mover, next.mover, next.moving = mover, mover, p.spawn(mover.Run)
		}
		next.drained = p.route(layout)
	case !old.drained:
		next.drained = p.swap(p.layout.Load())
	}
	p.stage.Store(&next)
	if !next.drained {
		return errUndrained
	}
	if state.Phase == fleet.Moving {
		next.mover.SetClosed(nil)
	}
	if state.Phase == fleet.Moving && (old.Phase != fleet.Moving || !old.drained || old.Plan != state.Plan) {
		p.log.Info("keys are moving", "from", state.From, "to", state.To)
	} else if old.Phase == fleet.Moving && state.Plan == (topology.Plan{To: old.To}) && base.Fingerprint == old.To {
		p.log.Info("every key has moved; migrate_from can go")
	}
	return nil
}

func (p *pool) newStore() migrate.Store {
	name := ""
	if p.permit != nil {
		name = p.permit.LinkName
	}
	return p.service.NewStore(p.base.Load().Config.Timeout, name)
}

// resume takes up the base after a start or a reload.
func (p *pool) resume(checked bool) {
	base, now := p.base.Load(), p.stage.Load()
	state := fleet.State{Plan: base.Plan(), Phase: fleet.Preparing}
	p.driver.stop()
	p.driver = nil
	if p.member != nil && !base.Plan().Covers(now.Plan) {
		p.member.Suspend()
	}
	switch isDone := now.Plan == (topology.Plan{To: state.To}) && now.base != nil && !checked; {
	case p.member != nil && base.Plan().Covers(now.Plan):
		state = now.State
	case state.From == "" || isDone:
		state = fleet.State{Plan: topology.Plan{To: state.To}, Phase: fleet.Stable}
	case p.member == nil:
		if p.meter.Set(migrate.Progress{}); now.Plan == state.Plan {
			state = now.State
			state.Phase = cmp.Or(state.Phase, fleet.Preparing)
		}
		defer func() {
			p.driver = p.spawn(func(ctx context.Context) { p.migrateAlone(ctx, state, checked) })
		}()
	}
	if err := p.enter(state); err != nil && p.proxy.running.Err() == nil {
		p.log.Warn(err.Error())
	}
	if p.member != nil {
		p.member.Wake()
	}
}

// migrateAlone takes a proxy that has no fleet through its file's plan.
func (p *pool) migrateAlone(ctx context.Context, entered fleet.State, checked bool) {
	plan := entered.Plan
	prepare := func() error {
		switch {
		case entered.Phase == fleet.Moving:
			return nil
		case checked:
			return p.mark(ctx, p.base.Load())
		}
		return p.Prepare(ctx)
	}
	follow := func(plan topology.Plan, phase fleet.Phase) bool {
		return p.persist(ctx, func() error { return p.Follow(ctx, fleet.State{Plan: plan, Phase: phase}) })
	}
	if !p.persist(ctx, prepare) || !follow(plan, fleet.Moving) || p.Sweep(ctx) != nil {
		return
	}
	if p.remark(ctx, p.layout.Load().Shards, plan, topology.Mark{Plan: plan, Done: true}); ctx.Err() == nil {
		follow(topology.Plan{To: plan.To}, fleet.Stable)
	}
}

// persist tries a step of migrateAlone until it succeeds, and reports false if ctx has ended.
func (p *pool) persist(ctx context.Context, step func() error) bool {
	for err := step(); err != nil && ctx.Err() == nil; err = step() {
		if p.meter.Read().Problem != err.Error() {
			p.log.Warn("keys cannot be moved yet, and those that are to move get errors", "error", err)
		}
		p.meter.Set(migrate.Progress{Problem: err.Error()})
		if mover := p.stage.Load().mover; mover != nil {
			mover.SetClosed(err)
		}
		pause.For(ctx, 500*time.Millisecond)
	}
	return ctx.Err() == nil
}
