package reshard

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/ringproxy/ringproxy/internal/fleet"
	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// Change moves the pool to a reload's layout, given what Check has returned for it. It calls
// prepare once the layout is the base, and before any client has it.
func (p *Pool) Change(next *topology.Layout, checked *Checked, prepare func()) {
	old, now := p.base.Swap(next), p.stage.Load()
	if prepare(); now.base == nil {
		p.stage.Store(&stage{State: fleet.State{Plan: next.Plan()}})
		return
	}
	if checked != nil || old.Plan() != next.Plan() {
		p.checked.Swap(checked).Discard()
	}
	if now.From == "" && !next.Plan().Covers(now.Plan) && p.member == nil {
		// After a second such change, a key's new owner may have an older copy than its last.
		advice := ""
		if p.stranded = append(p.stranded, topology.Plan{From: now.To, To: next.Fingerprint}); len(p.stranded) == 1 {
			advice = "; to move them, add migrate_from and reload"
		}
		p.Log.Warn("placement has changed, and remapped keys are not moved"+advice, "fingerprint", next.Fingerprint,
			"remapped", fmt.Sprintf("%.1f%%", 100*topology.Remapped(topology.Flows(now.base.For(now.Plan), next))))
	} else if checked != nil {
		p.stranded = nil
	}
	if p.resume(checked); old.Plan().From != "" && old.Plan() != next.Plan() {
		p.unmark(old, next)
	}
}

// resume takes up the base after a start or a reload.
func (p *Pool) resume(checked *Checked) {
	base, now := p.Base(), p.stage.Load()
	state := fleet.State{Plan: base.Plan(), Phase: migrate.Preparing}
	p.driver.Stop()
	p.tending.Stop()
	p.counting.Stop()
	p.driver = nil
	p.keeper.Close() // its shards may have gone
	if checked != nil {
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
	p.tending, p.counting = p.Tasks.Go(p.tend), p.Tasks.Go(p.countConflicts)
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
