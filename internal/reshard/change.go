package reshard

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/ringproxy/ringproxy/internal/fleet"
	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// Change moves the pool to an edit that has passed Check.
func (p *Pool) Change(edit *Edit) {
	next, checked, now := edit.Layout, edit.checked, p.stage.Load()
	last := p.file.Swap(edit.file)
	p.memory.Store(p.memory.Load().with(next))
	p.obstacle.Store(nil)
	p.strays.Store(nil)
	old := p.base.Swap(next)
	if p.Prepare(next); p.isStarted && p.steering == nil && edit.file.isAuto() {
		p.steering = p.Tasks.Go(p.steer)
	}
	if now.base == nil {
		p.stage.Store(&stage{State: fleet.State{Plan: next.Plan()}})
		return
	}
	if checked != nil || old.Plan() != next.Plan() {
		p.checked.Swap(checked).discard()
	}
	switch {
	case now.From == "" && !next.Plan().Covers(now.Plan) && p.member == nil:
		p.strand(now, next)
	case checked != nil:
		p.stranded = nil
	case edit.file.isAuto() && p.stranded != nil: // more than once, so nothing can be fetched
		p.stranded = nil
		p.adopt(next.Plan())
	}
	if edit.file.isAuto() && next.Plan().From != "" && next.Fingerprint != edit.file.fingerprint && edit.file != last {
		p.Log.Info("the edit waits its turn, since keys are still moving")
	}
	if p.resume(checked); old.Plan().From != "" && old.Plan() != next.Plan() {
		p.unmark(old, next)
	}
}

// strand notes a change of placement that moves no key. After a second, a key's new owner may have
// an older copy than its last.
func (p *Pool) strand(now *stage, next *topology.Layout) {
	advice := "; see docs/migrate-from.md"
	if p.stranded = append(p.stranded, topology.Plan{From: now.To, To: next.Fingerprint}); len(p.stranded) == 1 {
		advice = "; to move them, add migrate_from and reload, or add reshard: auto and reload"
	}
	p.Log.Warn(strandedWarning+advice, "fingerprint", next.Fingerprint, "remapped", percent(topology.Remapped(topology.Flows(now.base.For(now.Plan), next))))
}

// resume takes up the base after a start or a reload.
func (p *Pool) resume(checked *checkedPlan) {
	base, now := p.Base(), p.stage.Load()
	state := fleet.State{Plan: base.Plan(), Phase: migrate.Preparing}
	p.driver.Stop()
	p.tending.Stop()
	p.counting.Stop()
	p.watching.Stop()
	p.verdicts.Store(nil)
	p.driver = nil
	p.keeper.Close() // its shards may have gone
	p.claim(base)
	if p.unkept.Store(nil); checked != nil || p.file.Load().isAuto() {
		p.unfinished.Store(false)
	}
	if p.member != nil && !base.Plan().Covers(now.Plan) {
		p.member.Suspend()
	}
	migrates := false
	switch isDone := now.Plan == (topology.Plan{To: state.To}) && now.base != nil && checked == nil; {
	case p.member != nil && base.Plan().Covers(now.Plan):
		state = now.State
	case state.From == "" || isDone:
		state = fleet.State{Plan: topology.Plan{To: state.To}, Phase: migrate.Stable}
	case p.member == nil:
		if p.meter.Set(migrate.Progress{}); now.Plan == state.Plan {
			state.Phase = cmp.Or(now.Phase, migrate.Preparing)
		}
		if migrates = true; checked != nil {
			p.keeper.Begin(checked.generation, state.Plan, checked.survey)
			p.renew(p.Running, base) // so that a restart after the reload knows of it
		}
	}
	if err := p.enter(state); err != nil && p.Running.Err() == nil {
		p.Log.Warn(err.Error())
	}
	if migrates {
		p.driver = p.Tasks.Go(func(ctx context.Context) { p.migrateAlone(ctx, state, checked != nil) })
	}
	p.tending = p.Tasks.Go(func(ctx context.Context) { p.tend(ctx, now.base == nil) })
	p.counting, p.watching = p.Tasks.Go(p.countConflicts), p.Tasks.Go(p.watchLeaving)
	if p.member != nil {
		p.member.Wake()
	}
}

// unmark removes a finished or abandoned plan's mark from the shards that answer, apart from
// where the next plan's will replace it. The mark of another proxy's newer plan must stay.
func (p *Pool) unmark(old, next *topology.Layout) {
	shards := slices.Clone(old.Shards)
	if next.Plan().From != "" {
		shards = slices.DeleteFunc(shards, func(s *topology.Shard) bool { return slices.Contains(next.Shards, s) })
	}
	p.keeper.Sync(p.Running, shards, time.Second/2, func(_ migrate.Record, s migrate.Sighting) topology.Mark {
		if s.Mark.Plan == old.Plan() {
			return topology.Mark{}
		}
		return s.Mark
	})
	p.keeper.Close()
}
