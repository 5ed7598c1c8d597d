package proxy

import (
	"context"
	"slices"
	"time"

	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/topology"
)

func (p *pool) mark(ctx context.Context, layout *topology.Layout) error {
	if layout.Plan().From == "" {
		return topology.ErrRetired
	}
	store := p.newStore()
	defer store.Close()
	return migrate.Mark(ctx, layout, store)
}

// remark replaces a plan's mark on those of the shards that can be reached. The mark of
// another proxy's newer plan must stay.
func (p *pool) remark(ctx context.Context, shards []*topology.Shard, plan topology.Plan, next topology.Mark) {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	store := p.newStore()
	defer store.Close()
	for _, shard := range shards {
		if mark, _ := store.Marker(ctx, shard); mark.Plan == plan {
			_ = store.Mark(ctx, shard, next)
		}
	}
}

// unmark removes a finished or abandoned plan's mark, apart from where the next plan's
// will replace it.
func (p *pool) unmark(old, next *topology.Layout) {
	shards := slices.Clone(old.Shards)
	if next.Plan().From != "" {
		shards = slices.DeleteFunc(shards, func(s *topology.Shard) bool { return slices.Contains(next.Shards, s) })
	}
	p.remark(p.proxy.running, shards, old.Plan(), topology.Mark{})
}

// warnIfUnfinished is for a proxy that has started with no fleet and no migrate_from.
func (p *pool) warnIfUnfinished(ctx context.Context, studied <-chan struct{}) {
	<-studied
	if mark, _ := p.Marker(ctx); mark.From != "" && !mark.Done && p.Plan().From == "" {
		p.unfinished.Store(true)
		p.log.Error(unfinishedProblem, "from", mark.From, "to", mark.To)
	}
}

const unfinishedProblem = "the shards bear the mark of a migration that had not ended, so keys are missing; " +
	"keep this file's shards, add the other layout as migrate_from, and reload"
