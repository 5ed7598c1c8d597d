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

const leftoverAdvice = ", which could hide the real ones. Find out whose they are before you delete them; " +
	"see Mistakes in docs/resharding.md"

var errEnough = errors.New("enough keys")

// A Past is what the proxy knows of how the new owners came by any keys that they have.
type Past uint8

// The pasts.
const (
	// Unknown leaves it to the shards' marks to say whether a migration put them there.
	Unknown Past = iota
	// Unused says that clients have been using only the earlier owners.
	Unused
	// InUse says that they have been using only the new ones.
	InUse
)

// Preflight finds what would go wrong with a layout's migration, before any key has
// moved.
func Preflight(ctx context.Context, layout *topology.Layout, store Store, inFleet bool, past Past) error {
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
	resumed, err := HasBegun(ctx, layout, store)
	if err != nil {
		return err
	}
	for _, shard := range layout.Shards {
		if (past == Unused || past == Unknown && !resumed) && (store.Samples() || !slices.Contains(layout.Sources(), shard)) {
			if err := checkLeftovers(ctx, layout, store, shard); err != nil {
				return shardError(shard, err)
			}
		}
	}
	for _, flow := range topology.Flows(layout.For(topology.Plan{To: plan.From}), layout) {
		rehearse := func() error { return store.Rehearse(ctx, byName[flow.From], byName[flow.To]) }
		if inFleet {
			alone := rehearse
			rehearse = func() error { return locked(ctx, layout, store, nil, alone) }
		}
		if err := rehearse(); err != nil && (!resumed || !errors.Is(err, ErrFull)) {
			return fmt.Errorf("shard %s cannot move keys to shard %s: %s", flow.From, flow.To, topology.Cause(err))
		}
	}
	return nil
}

// HasBegun reports whether any shard bears the mark of a layout's plan or of its
// unfinished reverse.
// A new shard need not answer, since the earlier ones were marked with it.
func HasBegun(ctx context.Context, layout *topology.Layout, store Store) (bool, error) {
	var failure error
	for _, shard := range layout.Shards {
		mark, err := store.Marker(ctx, shard)
		if plan := layout.Plan(); mark.Plan == plan || mark.Plan == plan.Reversed() && !mark.Done {
			return true, nil
		}
		if err != nil && slices.Contains(layout.Sources(), shard) {
			failure = shardError(shard, err)
		}
	}
	return false, failure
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
				return errors.New("it is new to the pool and already holds keys" + leftoverAdvice)
			} else if from != shard && to == shard {
				return errors.New("it holds keys that the earlier layout places elsewhere" + leftoverAdvice)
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

// Mark leaves a layout's plan on its shards, which is how a later run tells their keys from
// leftovers. A shard may be too full for it, so long as another bears it.
func Mark(ctx context.Context, layout *topology.Layout, store Store) error {
	var full error
	for _, shard := range layout.Shards {
		if err := store.Mark(ctx, shard, topology.Mark{Plan: layout.Plan()}); errors.Is(err, ErrFull) {
			full = shardError(shard, err)
		} else if err != nil {
			return shardError(shard, err)
		}
	}
	if begun, err := HasBegun(ctx, layout, store); !begun {
		return errors.Join(errors.New("no shard has kept the migration's mark"), full, err)
	}
	return nil
}
