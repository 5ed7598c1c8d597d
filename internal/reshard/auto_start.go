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
