package migrate

import (
	"context"
	"errors"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ringproxy/ringproxy/internal/topology"
)

const leftoverAdvice = ", which could hide the real ones. Find out whose they are before you delete them; " +
	"see Checks in docs/resharding.md"

// convincing is how many keys, all where a plan puts them, are too many to be there by chance.
const convincing = 20

// A Survey is what the checks have found out about a plan that has passed them.
type Survey struct {
	// Warnings are about what does not stand in its way.
	Warnings []string
	// Pairs are the shards that will exchange keys.
	Pairs [][2]*topology.Shard
	// History is for its first Mover, and must be closed if there is none.
	History *History
	// HasBegun says that keys may have moved by the plan already, or by its reverse.
	HasBegun bool
	// Generation is the one that it was made for.
	Generation int64

	past     Past
	rollback bool
	// runs is nil unless every key was seen, and none was already on its new owner.
	runs map[string][]string
}

// A census is one shard's keys.
type census struct {
	run string // empty if the scan was cut short
	// arrived has some of the keys that the plan would bring there, and foreign says that
	// it is new to the pool and has others.
	arrived []topology.Key
	foreign bool
}

// takeCensus scans every shard. On the way it lists the groups that will move.
func (c *checks) takeCensus(ctx context.Context, history *History) ([]census, error) {
	found := make([]census, len(c.layout.Shards))
	var group errgroup.Group
	group.SetLimit(shardsAtOnce)
	errs := make([]error, len(found))
	for i, shard := range c.layout.Shards {
		group.Go(func() error {
			found[i], errs[i] = c.countShard(ctx, shard, history)
			errs[i] = shardError(shard, errs[i])
			return nil
		})
	}
	_ = group.Wait() // the errors are kept in the shards' order
	return found, errors.Join(errs...)
}

func (c *checks) countShard(ctx context.Context, shard *topology.Shard, history *History) (found census, err error) {
	store := c.keeper.newStore()
	defer store.Close()
	isSource := slices.Contains(c.layout.Sources(), shard)
	var ix *index
	if scripting, ok := store.(Scripting); ok && isSource {
		ix = history.indexOf(shard)
		ix.reset(nil)
		ix.listed = new(keyList)
		ix.follow(ctx, scripting, c.layout, shard)
	}
	fits := true
	found.run, err = c.keeper.scan(ctx, store, c.layout, shard, func(db int, names []string) error {
		for i := 0; db != LastDB && i < len(names); i++ {
			key := topology.Key{DB: db, Name: names[i]}
			switch from, to := c.layout.Route(db, key.Bytes()); {
			case from == shard:
				fits = fits && (to == shard || ix == nil || ix.add(c.layout, key))
			case to != shard:
				found.foreign = found.foreign || !isSource
			case len(found.arrived) < maxBatchKeys:
				found.arrived = append(found.arrived, key)
			}
		}
		// A cache's sources only have to show that they can be listed.
		if store.IsCache() && isSource || !isSource && len(found.arrived) == maxBatchKeys || !c.until.IsZero() && time.Now().After(c.until) {
			return errEnough
		}
		return ctx.Err()
	})
	if ix != nil {
		ix.mu.Lock()
		defer ix.mu.Unlock()
		if ix.run = found.run; !fits || ix.end == nil {
			ix.reset(nil)
		}
	}
	if errors.Is(err, errEnough) {
		err = nil
	}
	return found, err
}

// leftovers returns an error if a shard has keys that would pass for moved ones.
func (c *checks) leftovers(found []census) error {
	for i, shard := range c.layout.Shards {
		switch isSource := slices.Contains(c.layout.Sources(), shard); {
		case !isSource && (found[i].foreign || found[i].arrived != nil):
			return shardError(shard, errors.New("it is new to the pool and already holds keys"+leftoverAdvice))
		case found[i].arrived != nil:
			return shardError(shard, errors.New("it holds keys that the earlier layout places elsewhere"+leftoverAdvice))
		}
	}
	return nil
}

// looksBegun reports whether the keys are as the plan would have left them, though no shard has
// its record any more: each is on its new owner and on no other. That is good enough to carry
// on by, since nothing is deleted on the strength of it.
func (c *checks) looksBegun(ctx context.Context, found []census) bool {
	arrived := 0
	for _, shard := range found {
		if arrived += len(shard.arrived); shard.foreign {
			return false
		}
		for _, key := range shard.arrived {
			from, _ := c.layout.Route(key.DB, key.Bytes())
			if sizes, err := c.store.Sizes(ctx, from, key.DB, []string{key.Name}); err != nil || sizes[0] > 0 {
				return false
			}
		}
	}
	return arrived >= convincing || c.store.IsCache()
}
