package migrate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ringproxy/ringproxy/internal/topology"
)

// checkTime bounds the checks, apart from the scan of the shards.
const checkTime = time.Minute

// A Past is what the proxy knows of how the new owners came by any keys that they have.
type Past uint8

// The pasts.
const (
	// Unknown leaves it to the shards' record to say whether a migration put them there.
	Unknown Past = iota
	// Unused says that clients have been using only the earlier owners.
	Unused
	// InUse says that they have been using only the new ones.
	InUse
	// Undoing says that the reverse of the plan is under way.
	Undoing
)

// A Setting is what surrounds a plan that is to be checked.
type Setting struct {
	Past Past
	// Others are the layouts of the file's other pools, by name.
	Others map[string]*topology.Layout
	// IsPartner reports whether a name from Servers.Proxies is that of this proxy or its fleet.
	IsPartner func(name string) bool
	// Generation is the one that the plan would be, or 0 for the next after the record's.
	Generation int64
	// Hurried says that clients are waiting, so the scan of the shards is cut short if it is slow.
	Hurried bool
}

type checks struct {
	Setting
	keeper *Keeper
	layout *topology.Layout
	store  Store
	until  time.Time // when the scan is cut short, if ever

	warnings []string
}

// CheckPlan tries all that a layout's migration and its rollback will need, and finds what
// would go wrong. It moves none of the users' keys.
func (k *Keeper) CheckPlan(parent context.Context, layout *topology.Layout, setting Setting) (*Survey, error) {
	c := &checks{Setting: setting, keeper: k, layout: layout, store: k.newStore()}
	defer c.store.Close()
	ctx, cancel := context.WithTimeout(parent, checkTime)
	defer cancel()
	if err := c.checkServers(ctx); err != nil {
		return nil, err
	}
	seen := k.Look(ctx, layout.Shards, layout.Config.Timeout)
	if err := AllAnswered(seen); err != nil {
		return nil, err
	}
	begun, undoes := Traces(layout.Plan(), k.Record(), seen)
	survey := &Survey{History: new(History), Pairs: layout.Pairs(), past: c.Past, rollback: c.Past == Undoing || c.Past == Unknown && undoes}
	survey.Generation = cmp.Or(c.Generation, k.Record().Generation+1)
	survey.HasBegun = survey.rollback || c.Past == InUse || c.Past == Unknown && begun
	if !survey.rollback {
		if err := c.checkProxies(ctx); err != nil {
			return nil, err
		}
	}
	err := c.tryMoves(ctx, survey.Pairs, survey.HasBegun)
	if survey.Warnings = c.warnings; err != nil {
		return nil, err
	}
	if err = c.checkKeys(parent, survey); err == nil && !survey.HasBegun {
		var extra []string
		extra, err = k.ShareLibraries(parent, layout, seen)
		survey.Warnings = append(survey.Warnings, extra...)
	}
	if err != nil {
		survey.History.Close()
		return nil, err
	}
	return survey, nil
}

func (c *checks) checkKeys(ctx context.Context, survey *Survey) error {
	if c.Hurried {
		c.until = time.Now().Add(c.layout.Config.Timeout / 2)
	}
	found, err := c.takeCensus(ctx, survey.History)
	if err != nil {
		return err
	}
	if err := c.leftovers(found); err != nil {
		if survey.HasBegun = survey.HasBegun || c.Past == Unknown && c.areOwn(ctx, found); !survey.HasBegun {
			return err
		}
		return nil
	}
	if !survey.rollback && !slices.ContainsFunc(found, func(shard census) bool { return shard.run == "" }) {
		survey.runs = map[string][]string{}
		for i, shard := range c.layout.Shards {
			survey.runs[shard.Name] = []string{found[i].run}
		}
	}
	return nil
}

// areOwn reports whether keys that are on their new owners have come there by the plan after all.
// The rest of a fleet may have begun it during the scan.
func (c *checks) areOwn(ctx context.Context, found []census) bool {
	seen := c.keeper.Look(ctx, c.layout.Shards, c.layout.Config.Timeout)
	record := c.keeper.Record()
	begun, undoes := Traces(c.layout.Plan(), record, seen)
	return begun || undoes || c.Generation > 0 && record.Generation >= c.Generation || record.Generation == 0 && c.looksBegun(ctx, found)
}

// checkServers refuses a server that has two names, that another pool has keys on, or that a fleet cannot use.
func (c *checks) checkServers(ctx context.Context) error {
	byIdentity := map[string]*topology.Shard{}
	for _, shard := range c.layout.Shards {
		identity, err := c.store.Identify(ctx, shard)
		if err != nil {
			return shardError(shard, err)
		}
		if other := byIdentity[identity]; other != nil {
			return fmt.Errorf("shards %s and %s are one server; give it one name", other.Name, shard.Name)
		}
		if byIdentity[identity] = shard; c.keeper.fleet == "" {
			continue
		}
		if err := c.store.Disconnect(ctx, shard, func(string) bool { return false }); errors.Is(err, ErrLacking) {
			c.warnings = append(c.warnings, "shard "+shard.Name+" has no CLIENT KILL, so a proxy that is frozen when the migration starts could still write there; "+
				"see docs/servers.md")
		} else if err != nil {
			return fmt.Errorf("a fleet must be able to close a silent proxy's connections: %w", shardError(shard, err))
		}
	}
	return checkPools(ctx, c.store, c.layout, byIdentity, c.Others)
}

// CheckPools refuses other pools on the servers of one whose keys are moving.
func (k *Keeper) CheckPools(ctx context.Context, layout *topology.Layout, others map[string]*topology.Layout) error {
	store := k.newStore()
	defer store.Close()
	byIdentity := map[string]*topology.Shard{}
	for i := 0; len(others) > 0 && i < len(layout.Shards); i++ {
		if identity := identify(ctx, store, layout.Shards[i]); identity != "" {
			byIdentity[identity] = layout.Shards[i]
		}
	}
	return checkPools(ctx, store, layout, byIdentity, others)
}

// identify gives a server that does not answer at once no identity.
func identify(ctx context.Context, store Store, shard *topology.Shard) string {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	identity, _ := store.Identify(ctx, shard)
	return identity
}

func checkPools(ctx context.Context, store Store, layout *topology.Layout, byIdentity map[string]*topology.Shard, others map[string]*topology.Layout) error {
	for name, other := range others {
		for i := 0; other.Config.Protocol == layout.Config.Protocol && i < len(other.Shards); i++ {
			theirs := other.Shards[i]
			shared := byIdentity[identify(ctx, store, theirs)]
			if at := slices.IndexFunc(layout.Shards, func(s *topology.Shard) bool { return !s.IsDiscovered() && s.String() == theirs.String() }); at >= 0 {
				shared = layout.Shards[at]
			}
			if shared != nil {
				return fmt.Errorf("pool %s also uses the server of shard %s, and would lose the keys that move; "+
					"serve both as one pool, whose clients select their databases", name, shared.Name)
			}
		}
	}
	return nil
}

func (c *checks) checkProxies(ctx context.Context) error {
	names, err := c.store.Proxies(ctx, c.layout.Shards)
	if i := slices.IndexFunc(names, func(name string) bool { return !c.IsPartner(name) }); i >= 0 {
		return fmt.Errorf("another proxy (%.80q) is using these shards and would go on with the earlier layout; "+
			"stop it, or give both the same etcd and pool name", names[i])
	}
	return err
}
