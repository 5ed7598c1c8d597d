package reshard

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/metrics/export"
	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/pause"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// askAgain is how often a shard that is off the ring is asked for its keys, until it has none.
const askAgain = 2 * time.Second

// verdicts has what the shards that are off the ring have answered, by name. It is immutable.
type verdicts map[string]export.LeavingState

// leaving lists the shards that the file drains, and those that keys are leaving though it lacks them.
func (p *Pool) leaving() (shards []export.Leaving) {
	f, base, at := p.file.Load(), p.Base(), p.position()
	if !f.isAuto() && f.MigrateFrom == nil {
		return nil // nothing has moved their keys
	}
	names := f.drained()
	if sources, _ := p.describe(base.Plan().From); base.Fingerprint == f.fingerprint {
		for _, s := range sources.Shards {
			if !f.hasLine(s.Name) {
				names = append(names, s.Name)
			}
		}
	}
	for _, name := range names {
		state := export.Checking
		if answered := p.verdicts.Load(); p.isInUse(name, at.Plan) || p.isInUse(name, topology.Plan{To: at.behind}) {
			state = export.Draining
		} else if answered != nil && (*answered)[name] != "" {
			state = (*answered)[name]
		}
		shards = append(shards, export.Leaving{Name: name, State: state})
	}
	return shards
}

// watchLeaving asks each shard that is off the ring whether it has keys. The record alone would
// not know of any that were left there before it was made, or by a manual proxy.
func (p *Pool) watchLeaving(ctx context.Context) {
	answered, asked := verdicts{}, time.Time{}
	for wait := time.Duration(0); len(p.leaving()) > 0 && pause.For(ctx, wait); wait = steerInterval {
		isDue := time.Since(asked) > askAgain
		for _, shard := range p.leaving() {
			if shard.State != export.Checking && (!isDue || shard.State != export.HoldsKeys && shard.State != export.Unknown) {
				continue
			}
			state := p.askLeaving(ctx, shard.Name)
			if asked = time.Now(); ctx.Err() != nil || state == shard.State {
				continue
			}
			answered = maps.Clone(answered)
			answered[shard.Name], shard.State = state, state
			if p.verdicts.Store(new(answered)); state == export.Empty || state == export.Abandoned {
				p.Log.Info(shard.String())
			} else {
				p.Log.Warn(shard.String())
			}
		}
	}
}

func (p *Pool) askLeaving(ctx context.Context, name string) export.LeavingState {
	f := p.file.Load()
	line := p.memory.Load().linesWith(f.Shards)[name]
	switch {
	case line.Abandon:
		return export.Abandoned
	case hasServer(f.placement, topology.DescribeShard(line).Server()): // under another of its names
		return export.Empty
	}
	switch found := p.askServer(ctx, f.Pool, line); {
	case found.keys != nil:
		return export.HoldsKeys
	case found.err == nil:
		return export.Empty
	}
	// The last migration has proved it, if that is what took it off the ring.
	if record := p.keeper.Record(); !record.IsUnfinished() && p.isInUse(name, topology.Plan{To: record.From}) {
		return export.Empty
	}
	return export.Unknown
}

// An answer is what a server that need be in no layout has.
type answer struct {
	keys   []topology.Key
	record migrate.Record
	err    error
}

func (p *Pool) askServer(ctx context.Context, pool config.Pool, line config.Shard) (found answer) {
	line.Weight, line.Drain = 1, false
	pool.Shards, pool.Cluster, pool.ClusterName, pool.MigrateFrom = []config.Shard{line}, nil, "", nil
	layout, err := topology.NewLayout(everyLine(pool), nil)
	if err != nil {
		return answer{err: err}
	}
	ctx, cancel := context.WithTimeout(ctx, 2*patience(layout))
	defer cancel()
	p.FindShards(ctx, layout)
	store := p.newStore()
	defer store.Close()
	shard := layout.Shards[0]
	found.keys, found.err = migrate.SampleAll(ctx, store, shard, pool.DB, 1)
	if notes, err := store.Notes(ctx, shard); err == nil {
		found.record, _ = migrate.ParseRecord(notes[migrate.RecordNote]) // one of a later format says nothing here
	}
	return found
}

// abandonAdvice is for the error of a plan that has a dead shard to empty.
func abandonAdvice(layout *topology.Layout) string {
	if slices.ContainsFunc(layout.Shards, func(s *topology.Shard) bool { return s.Down() != nil && !slices.Contains(layout.Owners(), s) }) {
		return "; to give up a dead shard's keys, add abandon: true"
	}
	return ""
}
