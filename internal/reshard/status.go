package reshard

import (
	"cmp"
	"slices"
	"time"

	"github.com/ringproxy/ringproxy/internal/metrics/export"
	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// Report fills in what the pool knows of its migration and its fleet.
func (p *Pool) Report(r *export.Report) {
	r.Unsure = !p.gate.ValidAt(time.Now())
	r.Migration, r.KeysMoved = p.migration(r.Unsure), p.keeper.Moved.Load()
	r.Conflicts, r.ConflictsFound = p.conflicts.Load(), p.keeper.SetAside.Load()
	if p.member != nil {
		r.Problem = p.member.Problem()
	} else if p.unfinished.Load() {
		r.Problem = unfinishedProblem
	}
	if f := p.file.Load(); f.isAuto() {
		p.reportAuto(f, r)
	}
	if !r.Unsure {
		r.Leaving = p.leaving()
	}
	for _, shard := range r.Leaving {
		if shard.State == export.HoldsKeys || shard.State == export.Unknown {
			r.Problem = cmp.Or(r.Problem, shard.String())
		}
	}
}

// reportAuto says that a migration is done only once the keys are where the file places them.
func (p *Pool) reportAuto(f *file, r *export.Report) {
	obstacle := *cmp.Or(p.obstacle.Load(), new(""))
	if p.stage.Load().base == nil || r.Unsure && obstacle == errUndescribed.Error() {
		r.Problem = lostProblem + ": " + cmp.Or(obstacle, "the shards are being asked")
		return
	}
	r.Problem = cmp.Or(r.Problem, *cmp.Or(p.strays.Load(), p.unkept.Load(), new("")))
	at := p.position()
	plan, held := p.course(f, f, at)
	isThere, isOver := at.Plan == topology.Plan{To: f.fingerprint} && at.behind == "", r.Migration == nil || r.Migration.Phase == export.Done
	switch {
	case held != nil:
		if r.Problem = held.Error(); isOver {
			r.Migration = nil
		}
	case !isThere && isOver:
		r.Migration = &export.Migration{Phase: export.Waiting, Progress: migrate.Progress{Problem: obstacle}}
	case isThere && r.Migration == nil && p.ended.Load() != nil && !r.Unsure:
		r.Migration = &export.Migration{Progress: p.meter.Read()}
		r.Migration.Finish()
	case obstacle != "":
		r.Problem = obstacle
	}
	if m := r.Migration; m != nil {
		m.Auto, m.Queued = true, held == nil && (plan.To != f.fingerprint || m.Phase == export.Moving && plan != p.Base().Plan())
	}
}

// migration says how far the base's plan has come.
func (p *Pool) migration(isUnsure bool) *export.Migration {
	plan, now := p.Base().Plan(), p.stage.Load()
	m := &export.Migration{Phase: export.Waiting, Progress: p.meter.Read()}
	switch {
	case plan.From == "":
		return nil
	case now.Plan == plan && now.Phase == migrate.Moving:
		m.Phase = export.Moving
	case now.Plan == topology.Plan{To: plan.To} && !isUnsure:
		m.Finish()
	default:
		m.Progress = migrate.Progress{Problem: m.Problem}
	}
	if checked := p.checked.Load(); checked != nil && checked.plan == plan {
		m.Warnings, m.Ways = slices.Clone(checked.survey.Warnings), p.keeper.Ways(checked.survey.Pairs)
	}
	if record := p.keeper.Record(); record.Plan == plan {
		for _, shard := range record.Restarted() {
			m.Warnings = append(m.Warnings, migrate.RestartWarning("shard "+shard))
		}
	}
	return m
}
