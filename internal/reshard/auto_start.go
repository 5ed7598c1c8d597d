package reshard

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"slices"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/fleet"
	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/topology"
)

const autoFirst = "start with the earlier file and reshard: auto, and then make the edit"

// findLayout asks the shards where the keys are, and begins to route by that. Whatever else the
// file says is an edit, which steer then makes.
func (p *Pool) findLayout(ctx context.Context, f *file) error {
	defer p.keeper.Close()
	all, err := p.NewLayout(everyLine(f.Pool))
	if err != nil {
		return err
	}
	p.FindShards(ctx, all)
	record, seen := p.readRecord(ctx, f, all)
	var layout *topology.Layout
	if record.Generation == 0 {
		layout, err = p.firstLayout(ctx, f, all, seen)
	} else {
		layout, err = p.recordedLayout(ctx, f, record)
	}
	if err != nil {
		return err
	}
	p.memory.Store(p.memory.Load().with(layout))
	p.base.Store(layout)
	p.stage.Store(&stage{State: fleet.State{Plan: layout.Plan()}})
	p.Prepare(layout)
	if p.member == nil && record.Generation == 0 && layout.Plan().From == "" && migrate.AllAnswered(seen) == nil && p.strays.Load() == nil {
		// Before any client writes, since a restart with an edit could come at once.
		p.claim(layout)
		p.keeper.Advance(1, layout.Plan(), migrate.Stable)
		p.renew(ctx, layout)
	}
	p.begin()
	return nil
}

// everyLine returns a pool that has all the shards that may be asked, and places no key that matters.
func everyLine(pool config.Pool) config.Pool {
	pool.Shards = slices.DeleteFunc(slices.Clone(pool.Shards), func(s config.Shard) bool { return s.Abandon })
	for i := range pool.Shards {
		pool.Shards[i].Drain, pool.Shards[i].Weight = false, 1
	}
	pool.Ring.VNodes, pool.Pins = 1, nil
	return pool
}

// readRecord returns the pool's own among those on the file's shards. A fleet that has none takes
// the layout of the proxy that it follows.
func (p *Pool) readRecord(ctx context.Context, f *file, all *topology.Layout) (migrate.Record, []migrate.Sighting) {
	if p.member != nil {
		if seen := p.keeper.Look(ctx, all.Shards, patience(all)); p.keeper.Record().Generation > 0 {
			return p.keeper.Record(), seen
		}
	}
	lookout := migrate.NewKeeper("", p.newStore, slog.New(slog.DiscardHandler))
	defer lookout.Close()
	seen := lookout.Look(ctx, all.Shards, patience(all))
	record := ownRecord(f, seen)
	if p.member == nil && (record.Generation > 0 || lookout.Record().Generation > 0) {
		p.keeper.Claim(migrate.Claim{ID: p.ProxyID})
		p.keeper.Trust(record)
	}
	return record, seen
}

// ownRecord merges those of one ID. A server that has left a pool keeps its record, which leads a
// proxy with an old file to the keys, and must not lead one whose pool has taken that server over.
func ownRecord(f *file, seen []migrate.Sighting) (record migrate.Record) {
	votes := map[string]int{}
	for _, s := range seen {
		owners := s.Record.Layouts.Placements[s.Record.To]
		_, isOldFile := s.Record.Layouts.Used[f.fingerprint]
		switch {
		case s.Record.Generation == 0:
		case s.Record.IsUnfinished() || owners.Shards == nil || hasServer(owners.Description, s.Shard.String()) || owners.Has(s.Shard.Name):
			votes[s.Record.Layouts.ID] += len(seen)
		case isOldFile || slices.ContainsFunc(seen, func(other migrate.Sighting) bool { return hasServer(owners.Description, other.Shard.String()) }):
			votes[s.Record.Layouts.ID]++
		}
	}
	best := slices.MaxFunc(seen, func(a, b migrate.Sighting) int {
		return cmp.Or(votes[a.Record.Layouts.ID]-votes[b.Record.Layouts.ID], cmp.Compare(a.Record.Generation, b.Record.Generation))
	}).Record.Layouts.ID
	for _, s := range seen {
		if votes[best] > 0 && s.Record.Layouts.ID == best {
			record = record.Merge(s.Record)
		}
	}
	return record
}

func hasServer(d topology.Description, server string) bool {
	return slices.ContainsFunc(d.Shards, func(s topology.DescribedShard) bool { return s.Server() == server })
}

// recordedLayout also asks the shards that the record names and the file lacks, which may know more.
func (p *Pool) recordedLayout(ctx context.Context, f *file, record migrate.Record) (*topology.Layout, error) {
	placement, plan := record.Layouts.Placements[record.To], record.Plan
	if !record.IsUnfinished() {
		plan.From = ""
	}
	switch {
	case placement.Pool == "" && plan.From == "", record.Strayed == f.fingerprint && plan.From == "":
		return p.layoutFor(f, topology.Plan{To: f.fingerprint})
	case placement.Pool != p.Name && placement.Pool != "" && !plan.Covers(topology.Plan{To: f.fingerprint}):
		return nil, fmt.Errorf("the shards hold the keys of pool %q, which has another layout; "+
			"give this pool that name, or rename it in an edit that moves no key", placement.Pool)
	}
	described := map[string]topology.Description{}
	for fingerprint, stored := range record.Layouts.Placements {
		described[fingerprint] = stored.Description
	}
	p.memory.Store(p.memory.Load().learning(described))
	layout, err := p.layoutFor(f, plan)
	if err == nil {
		err = p.checkAddresses(ctx, f, plan, record)
	}
	if err != nil {
		return nil, err
	}
	if unasked := slices.DeleteFunc(slices.Clone(layout.Shards), func(s *topology.Shard) bool { return f.hasLine(s.Name) || s.Cluster != nil }); len(unasked) > 0 {
		p.FindShards(ctx, layout)
		p.keeper.Look(ctx, unasked, patience(layout))
		if later := p.keeper.Record(); later.Generation > record.Generation {
			return p.recordedLayout(ctx, f, later)
		}
	}
	return layout, nil
}

// firstLayout is for shards that have no record. It takes the file's, unless their keys show that
// the file has been edited along with reshard: auto.
func (p *Pool) firstLayout(ctx context.Context, f *file, all *topology.Layout, seen []migrate.Sighting) (*topology.Layout, error) {
	own, err := p.layoutFor(f, topology.Plan{To: f.fingerprint})
	if err != nil || len(f.Cluster) > 0 {
		return own, err
	}
	store := p.newStore()
	defer store.Close()
	found := takeSample(ctx, seen, patience(all), func(ctx context.Context, shard *topology.Shard) ([]topology.Key, error) {
		return migrate.SampleAll(ctx, store, shard, f.DB, sampleSize)
	})
	switch silence := migrate.AllAnswered(seen); {
	case silence == nil:
	case slices.ContainsFunc(f.Shards, func(s config.Shard) bool { return s.Drain && !s.Abandon }):
		return nil, fmt.Errorf("the shards that answer have no record, so a drained one may still have keys: %w", silence)
	case found.isEmpty() && !store.IsCache():
		return nil, fmt.Errorf("the shards that answer are empty, so one that does not may have the keys: %w", silence)
	case found.strayShare(own) > 0:
		return nil, fmt.Errorf("the keys are not where the file places them, and a shard that does not answer may have the record: %w", silence)
	}
	for _, name := range f.drained() {
		if keys, isAsked := found[name]; isAsked && keys == nil {
			return nil, fmt.Errorf("shard %s has drain: true, and will not list its keys; %s", name, autoFirst)
		}
	}
	if found.strayShare(own) == 0 {
		return own, nil
	}
	for _, s := range seen {
		if owners := s.Record.Layouts.Placements[s.Record.To].Shards; owners != nil && found[s.Shard.Name] != nil {
			return nil, fmt.Errorf("shard %s holds keys that were placed by other names, such as %q; names place keys, so give the shards those", s.Shard.Name, owners[0].Name)
		}
	}
	// A shard that has been added is still empty, and one that is to be drained is not.
	before := f.Pool
	before.Shards = slices.DeleteFunc(slices.Clone(f.Shards), func(line config.Shard) bool {
		return slices.ContainsFunc(seen, func(s migrate.Sighting) bool {
			return s.Shard.Name == line.Name && s.Err == nil && !found.mayHaveKeys(line.Name)
		})
	})
	before.Pins = slices.DeleteFunc(slices.Clone(f.Pins), func(pin config.Pin) bool {
		return pin.Shard != "" && !slices.ContainsFunc(before.Shards, func(s config.Shard) bool { return s.Name == pin.Shard })
	})
	for i := range before.Shards {
		before.Shards[i].Drain = false
	}
	guess, err := p.NewLayout(before)
	if err == nil && found.strayShare(guess) == 0 {
		return guess, nil
	}
	if i := slices.IndexFunc(f.drained(), func(name string) bool { return found[name] != nil }); i >= 0 {
		return nil, fmt.Errorf("shard %s has drain: true and holds keys, and nothing says how they were placed; %s", f.drained()[i], autoFirst)
	}
	p.warnOfStrays(found.strayShare(own))
	p.strays.Store(new(percent(found.strayShare(own)) + " of the keys are on shards that do not own them, so the layout is not recorded; " +
		autoFirst + ", or reload to keep this one"))
	return own, nil
}
