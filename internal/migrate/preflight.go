package migrate

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ringproxy/ringproxy/internal/topology"
)

// sampleKeys is how many keys of each shard are checked for leftovers.
const sampleKeys = 10_000

var errEnough = errors.New("enough keys")

// Preflight finds what would go wrong with a layout's migration, before any key has
// moved. If there is nothing, it marks the shards as being in that migration, which is
// how a later run tells their keys from leftovers.
func Preflight(ctx context.Context, layout *topology.Layout, store Store, inFleet bool) error {
	plan := layout.Plan()
	byName, byIdentity := map[string]*topology.Shard{}, map[string]*topology.Shard{}
	for _, shard := range layout.Shards {
		identity, err := store.Identify(ctx, shard)
		if err != nil {
			return shardError(shard, err)
		}
		if other := byIdentity[identity]; other != nil {
			return fmt.Errorf("shards %s and %s are one server; give it one name", other.Name, shard.Name)
		}
		byName[shard.Name], byIdentity[identity] = shard, shard
	}
	for _, shard := range layout.Shards {
		marker, err := store.Marker(ctx, shard)
		if resumed := marker == plan.String() || marker == plan.Reversed().String(); err == nil && !resumed && !store.IsCache() {
			err = checkLeftovers(ctx, layout, store, shard)
		}
		if err != nil {
			return shardError(shard, err)
		}
	}
	for _, flow := range topology.Flows(layout.For(topology.Plan{To: plan.From}), layout) {
		rehearse := func() error { return store.Rehearse(ctx, byName[flow.From], byName[flow.To]) }
		if inFleet {
			alone := rehearse
			rehearse = func() error { return locked(ctx, layout, store, alone) }
		}
		if err := rehearse(); err != nil {
			return fmt.Errorf("shard %s cannot move keys to shard %s: %s", flow.From, flow.To, topology.Cause(err))
		}
	}
	return Mark(ctx, layout, store, plan.String())
}

func shardError(shard *topology.Shard, err error) error {
	return fmt.Errorf("shard %s: %s", shard.Name, topology.Cause(err))
}

// checkLeftovers looks for keys that would pass for moved ones, and so hide the real ones.
func checkLeftovers(ctx context.Context, layout *topology.Layout, store Store, shard *topology.Shard) error {
	isNew, seen := !slices.Contains(layout.Sources(), shard), 0
	err := store.Scan(ctx, shard, func(db int, keys []string) error {
		for _, key := range keys {
			if from, to := layout.Route(db, []byte(key)); isNew {
				return errors.New("it is new to the pool and already holds keys; empty it first")
			} else if from != shard && to == shard {
				return errors.New("it holds keys that the earlier layout places elsewhere; check migrate_from, or delete them")
			}
		}
		if seen += len(keys); seen >= sampleKeys {
			return errEnough
		}
		return nil
	})
	if errors.Is(err, errEnough) {
		return nil
	}
	return err
}

// Mark leaves text on each of a layout's shards. The empty text removes it.
func Mark(ctx context.Context, layout *topology.Layout, store Store, text string) (err error) {
	for _, shard := range layout.Shards {
		if failure := store.Mark(ctx, shard, text); failure != nil {
			err = errors.Join(err, shardError(shard, failure))
		}
	}
	return err
}
