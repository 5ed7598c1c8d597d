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

const stepRetry = 500 * time.Millisecond

// migrateAlone takes a proxy that has no fleet through its file's plan.
func (p *Pool) migrateAlone(ctx context.Context, entered fleet.State, checked bool) {
	plan, hasEnded := entered.Plan, false
	if entered.Phase != migrate.Moving && !checked && !p.persist(ctx, func() (err error) { hasEnded, err = p.takeUp(ctx, plan); return err }) {
		return
	}
	moving := fleet.State{Plan: plan, Phase: migrate.Moving}
	for !hasEnded && p.persist(ctx, func() error { return p.followAlone(ctx, moving) }) {
		hasEnded = p.sweep(ctx) == nil
	}
	p.persist(ctx, func() error {
		return p.followAlone(ctx, fleet.State{Plan: topology.Plan{To: plan.To}, Phase: migrate.Stable})
	})
}

// takeUp is for a proxy that has started with a plan. One that has begun needs no checks, so
// the shards that are up are served.
func (p *Pool) takeUp(ctx context.Context, plan topology.Plan) (hasEnded bool, err error) {
	base := p.Base()
	p.FindShards(ctx, base)
	seen := p.keeper.Look(ctx, base.Shards, patience(base))
	record := p.keeper.Record()
	switch begun, undoes := migrate.Traces(plan, record, seen); {
	case begun && !undoes && record.Plan == plan:
		// A shard that is silent may know of a rollback.
		silent := slices.ContainsFunc(seen, func(s migrate.Sighting) bool { return s.Err != nil && slices.Contains(base.Owners(), s.Shard) })
		return record.Phase == migrate.Stable && !silent, nil
	case begun && !undoes:
		p.keeper.Begin(record.Generation+1, plan, nil)
		return false, nil
	}
	checked, err := p.checkPlan(ctx, base, migrate.Setting{Others: p.OtherPools(), Hurried: true})
	if p.keeper.Record().Generation > record.Generation {
		// A shard that was silent has shown a record, whose history a new generation would lose.
		checked.discard()
		return p.takeUp(ctx, plan)
	}
	if err == nil {
		checked.discard() // the stage has its history
		p.checked.Swap(checked).discard()
		p.keeper.Begin(checked.generation, plan, checked.survey)
	}
	return false, err
}

func (p *Pool) followAlone(ctx context.Context, state fleet.State) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if err := p.record(ctx, p.generationAlone(p.Base().Plan()), state); err != nil {
		return err
	}
	return p.follow(ctx, state)
}

// generationAlone returns that of the plan that clients are routed by. A shard that was silent at
// the start may since have shown a later one, which the file overrules.
func (p *Pool) generationAlone(plan topology.Plan) int64 {
	if record := p.keeper.Record(); record.Plan != plan {
		p.keeper.Begin(record.Generation+1, plan, nil)
	}
	return p.keeper.Record().Generation
}

// persist tries a step until it succeeds, and reports false if ctx has ended.
func (p *Pool) persist(ctx context.Context, step func() error) bool {
	for err := step(); err != nil && ctx.Err() == nil; err = step() {
		if p.meter.Read().Problem != err.Error() {
			p.Log.Warn("keys cannot be moved yet, and those that are to move get errors", "error", err)
		}
		p.meter.Set(migrate.Progress{Problem: err.Error()})
		if mover := p.stage.Load().mover; mover != nil {
			mover.SetClosed(err)
		}
		pause.For(ctx, stepRetry)
	}
	return ctx.Err() == nil
}

const unfinishedProblem = "the shards bear the record of a migration that had not ended, or that this file undoes, so keys are missing; " +
	"keep this file's shards, add the other layout as migrate_from, and reload, or add reshard: auto"

// noticeUnfinished is for a proxy that has no fleet and no migrate_from. It tells the record
// which side clients are now using, since that side's copies are the newer.
func (p *Pool) noticeUnfinished(ctx context.Context, base *topology.Layout, seen []migrate.Sighting) {
	record := p.keeper.Record()
	plan, isMissing := record.Plan, record.IsUnfinished() || record.From == base.Fingerprint && record.Runs != nil
	for _, s := range seen {
		if s.Mark.From != "" && !s.Mark.Done && s.Mark.Plan != record.Plan && s.Record.Generation == record.Generation {
			plan, isMissing = s.Mark.Plan, true
		}
	}
	if p.unfinished.Swap(isMissing) || !isMissing {
		return
	}
	p.Log.Error(unfinishedProblem, "from", plan.From, "to", plan.To)
	if plan.Covers(base.Plan()) {
		p.generationAlone(plan)
		p.keeper.Bypass(base.Fingerprint)
		p.keeper.Sync(ctx, base.Shards, patience(base), p.markAlone)
	}
}

func (p *Pool) markAlone(r migrate.Record, _ migrate.Sighting) topology.Mark {
	return topology.Mark{Plan: r.Plan, Done: r.Phase == migrate.Stable}
}
