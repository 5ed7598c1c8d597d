package reshard

import (
	"slices"
	"time"

	"github.com/ringproxy/ringproxy/internal/metrics/export"
	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// Report fills in what the pool knows of its migration and its fleet.
func (p *Pool) Report(r *export.Report) {
	r.Unsure = !p.permit.ValidAt(time.Now())
	r.Migration, r.KeysMoved = p.migration(r.Unsure), p.keeper.Moved.Load()
	r.Conflicts, r.ConflictsFound = p.conflicts.Load(), p.keeper.SetAside.Load()
	if p.member != nil {
		r.Problem = p.member.Problem()
	} else if p.unfinished.Load() {
		r.Problem = unfinishedProblem
	}
}

// migration says how far the file's migrate_from has come.
func (p *Pool) migration(isUnsure bool) *export.Migration {
	plan, now := p.Base().Plan(), p.stage.Load()
	m := &export.Migration{Phase: export.Waiting, Progress: p.meter.Read()}
	switch {
	case plan.From == "":
		return nil
	case now.Plan == plan && now.Phase == migrate.Moving:
		m.Phase = export.Moving
	case now.Plan == topology.Plan{To: plan.To} && !isUnsure:
		m.Phase, m.Problem, m.SecondsLeft, m.Stuck, m.StuckKeys = export.Done, "", 0, 0, nil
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
