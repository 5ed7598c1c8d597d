package reshard

import (
	"context"
	"fmt"
	"time"

	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/topology"
)

const (
	strandedWarning = "placement has changed, and remapped keys are not moved"
	// sampleSize is how many keys of a shard's database are looked at when a pool starts.
	sampleSize = 500
)

func percent(share float64) string { return fmt.Sprintf("%.1f%%", 100*share) }

// A sample has some keys of each shard that has any, by the shard's name, and nil for one that
// will not list its keys.
type sample map[string][]topology.Key

func (s sample) mayHaveKeys(shard string) bool { _, ok := s[shard]; return ok }

// takeSample passes over a shard that has not answered. One that falls silent is given the error in its sighting.
func takeSample(ctx context.Context, seen []migrate.Sighting, patience time.Duration, take func(context.Context, *topology.Shard) ([]topology.Key, error)) sample {
	found := sample{}
	for i, s := range seen {
		if s.Err != nil {
			continue
		}
		ctx, cancel := context.WithTimeout(ctx, patience)
		if keys, err := take(ctx, s.Shard); len(keys) > 0 {
			found[s.Shard.Name] = keys
		} else if migrate.IsSilence(err) {
			seen[i].Err = err
		} else if err != nil {
			found[s.Shard.Name] = nil
		}
		cancel()
	}
	return found
}

// strayShare is that of the keys that are not where a layout places them.
func (s sample) strayShare(layout *topology.Layout) float64 {
	strays, all := 0, 0
	for shard, keys := range s {
		for _, key := range keys {
			if all++; layout.Owner(key.DB, key.Bytes()).Name != shard {
				strays++
			}
		}
	}
	return float64(strays) / float64(max(all, 1))
}

func (p *Pool) warnOfStrays(share float64) {
	p.Log.Warn("some keys are on shards that do not own them, so clients cannot reach them; if the shards have changed, "+
		"go back to the earlier ones, add reshard: auto, and then make the edit; if clients have written since, see docs/migrate-from.md", "remapped", percent(share))
}

// noticeStrays is for a lone proxy that moves no keys. It goes by the record, or failing that by
// a sample when it starts.
func (p *Pool) noticeStrays(ctx context.Context, base *topology.Layout, seen []migrate.Sighting, isFirst bool) {
	record, store := p.keeper.Record(), p.newStore()
	defer store.Close()
	switch {
	case record.To == base.Fingerprint:
	case record.Layouts.Placements[record.To].Pool == p.Name:
		p.keeper.Stray(base.Fingerprint)
		p.keeper.Sync(ctx, base.Shards, patience(base), keepMark)
		if share, ok := p.remappedSince(record.To, base); ok && isFirst {
			p.Log.Warn(strandedWarning+"; to move them, add reshard: auto and reload", "fingerprint", base.Fingerprint, "remapped", percent(share))
		}
	case isFirst && len(base.Shards) > 1 && base.Config.EjectAfter == 0:
		found := takeSample(ctx, seen, patience(base), func(ctx context.Context, shard *topology.Shard) ([]topology.Key, error) {
			if store.IsCache() {
				return migrate.SampleAll(ctx, store, shard, 0, sampleSize)
			}
			return migrate.Sample(ctx, store, shard, base.Config.DB, sampleSize)
		})
		if share := found.strayShare(base); share > 0 && ctx.Err() == nil {
			p.warnOfStrays(share)
		}
	}
}

func (p *Pool) remappedSince(fingerprint string, base *topology.Layout) (share float64, ok bool) {
	pool, err := p.poolFor(p.file.Load(), fingerprint)
	if err != nil || checkDerived(pool) != nil {
		return 0, false
	}
	earlier, err := topology.NewLayout(pool, nil)
	if err != nil {
		return 0, false
	}
	return topology.Remapped(topology.Flows(earlier, base)), true
}
