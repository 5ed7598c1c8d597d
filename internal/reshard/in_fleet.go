package reshard

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ringproxy/ringproxy/internal/fleet"
	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// A host is a pool as its fleet.Member sees it.
type host struct{ *Pool }

func (h host) Plan() topology.Plan { return h.Base().Plan() }

func (h host) Follow(ctx context.Context, state fleet.State) error {
	if now := h.stage.Load(); now.State == state && now.drained && now.base == h.Base() {
		return nil
	}
	if state.From != "" {
		var survey *migrate.Survey
		if c := h.checked.Load(); c != nil && c.plan == state.Plan && c.generation == state.Generation {
			survey = c.survey
		}
		h.keeper.Begin(state.Generation, state.Plan, survey)
	}
	if err := h.record(ctx, state.Generation, state); err != nil {
		return err
	}
	return h.follow(ctx, state)
}

func (h host) Record(ctx context.Context, ask bool) (migrate.Record, error) {
	var err error
	if ask {
		err = migrate.AnyAnswered(h.keeper.Look(ctx, h.Base().Shards, h.Etcd.Lease/8))
	}
	return h.keeper.Record(), err
}

func (h host) HasBegun(ctx context.Context) (bool, error) {
	checked, err := h.checkPlan(ctx, h.Base(), migrate.Setting{Others: h.OtherPools(), Hurried: true})
	if err != nil {
		return false, err
	}
	defer checked.discard()
	return checked.survey.HasBegun, nil
}

func (h host) Propose(ctx context.Context, generation int64) (wasMarked bool, err error) {
	base, last := h.Base(), h.checked.Load()
	plan := base.Plan()
	if plan.From == "" || plan.To != h.file.Load().fingerprint { // it has the plan only to follow it
		return false, topology.ErrRetired
	}
	if last == nil || last.plan != plan || last.generation != generation {
		setting := migrate.Setting{Others: h.OtherPools(), Generation: generation}
		if h.stage.Load().From != "" {
			setting.Past = migrate.Undoing
		}
		checked, err := h.checkPlan(ctx, base, setting)
		if err != nil {
			return false, err
		}
		if !h.checked.CompareAndSwap(last, checked) { // a reload has come between
			last = checked
		}
		last.discard()
	}
	mark := topology.Mark{Plan: plan}
	if h.Plan() != plan {
		return false, topology.ErrRetired
	}
	seen := h.keeper.Sync(ctx, base.Shards, patience(base), func(migrate.Record, migrate.Sighting) topology.Mark { return mark })
	return !slices.ContainsFunc(seen, func(s migrate.Sighting) bool { return s.Mark != mark }), migrate.AllAnswered(seen)
}

func (h host) Confirm(ctx context.Context, state fleet.State, every bool) bool {
	base := h.Base()
	if !base.Plan().Covers(state.Plan) {
		return false
	}
	seen := h.keeper.Look(ctx, base.For(state.Plan).Shards, time.Hour)
	record, confirming := h.keeper.Record(), 0
	for _, s := range seen {
		// One whose record is old has come back with older data, and its mark is as old.
		if s.Err == nil && s.Record.Generation == record.Generation {
			if s.Mark != (topology.Mark{}) && s.Mark.To != state.To {
				return false
			}
			confirming++
		}
	}
	if every {
		return record.Generation == state.Generation && confirming == len(seen)
	}
	return record.Generation <= state.Generation && confirming > 0
}

func (h host) ShutOut(ctx context.Context, pick func(string) bool) error {
	store := h.newStore()
	defer store.Close()
	base := h.Base()
	for _, shard := range slices.DeleteFunc(slices.Clone(base.Shards), base.IsAbandoned) {
		if err := store.Disconnect(ctx, shard, pick); err != nil && !errors.Is(err, migrate.ErrLacking) { // of which the checks have warned
			return fmt.Errorf("shard %s: %s", shard.Name, topology.Cause(err))
		}
	}
	return nil
}

func (h host) Sweep(ctx context.Context) error { return h.sweep(ctx) }

func (h host) Disconnect() { h.Clients.Disconnect() }
