package migrate

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/ringproxy/ringproxy/internal/topology"
)

// tryMoves takes a key of its own there and back between each pair of shards that will exchange
// keys, and through each database in use on each of them. That finds each pair's way. A way back that fails is only
// a warning.
func (c *checks) tryMoves(ctx context.Context, pairs [][2]*topology.Shard, resumes bool) error {
	inUse := map[int]int64{c.layout.Config.DB: 0}
	for _, shard := range c.layout.Sources() {
		databases, err := c.store.Databases(ctx, shard)
		if err != nil {
			return shardError(shard, err)
		}
		maps.Copy(inUse, databases)
	}
	databases, tried := slices.Sorted(maps.Keys(inUse)), map[*topology.Shard]bool{}
	trial := &carrier{store: c.store, keeper: c.keeper, layout: c.layout}
	for _, pair := range pairs {
		from, to := pair[0], pair[1]
		some := databases
		if tried[from] && tried[to] {
			some = databases[:1]
		}
		tried[from], tried[to] = true, true
		c.keeper.ways.forget(from, to)
		var noWayBack error
		for _, db := range some {
			there, back := trial.roundTrip(ctx, from, to, db)
			if there != nil && (!resumes || !errors.Is(there, ErrFull)) && c.isInUse(ctx, db) {
				return fmt.Errorf("shard %s cannot move keys to shard %s in database %d: %w", from.Name, to.Name, db, there)
			}
			if noWayBack == nil {
				noWayBack = back
			}
		}
		trial.tryDirect(ctx, from, to)
		if noWayBack != nil {
			c.warnings = append(c.warnings, fmt.Sprintf("a rollback would fail, since shard %s cannot move keys back to shard %s: %v", to.Name, from.Name, noWayBack))
		}
	}
	return nil
}

// tryDirect comes last, since small keys go as dumps even where it works.
func (c *carrier) tryDirect(ctx context.Context, from, to *topology.Shard) {
	if _, hasWays := c.store.(Staging); !hasWays {
		return
	}
	ways := &c.keeper.ways
	way := ways.between(from, to)
	if way == Dumped {
		ways.set(from, to, Direct)
		if there, _ := c.roundTrip(ctx, from, to, c.layout.Config.DB); there == nil {
			way = ways.between(from, to)
		}
	}
	ways.set(from, to, way)
	c.keeper.log.Info("a pair of shards has a way to move keys", "from", from.Name, "to", to.Name, "by", way)
}

// isInUse reports false for a database that is known to hold only the proxy's own keys.
func (c *checks) isInUse(ctx context.Context, db int) bool {
	return db == c.layout.Config.DB || slices.ContainsFunc(c.layout.Sources(), func(shard *topology.Shard) bool {
		databases, err := c.store.Databases(ctx, shard)
		return err != nil || databases[db] > 0 && c.store.Scan(ctx, shard, db, "", func(names []string) error {
			if slices.ContainsFunc(names, func(name string) bool { return !strings.HasPrefix(name, OwnKeyPrefix) }) {
				return errEnough
			}
			return nil
		}) != nil
	})
}

func (c *carrier) roundTrip(ctx context.Context, from, to *topology.Shard, db int) (there, back error) {
	keys := []string{OwnKeyPrefix + "trial:" + rand.Text()}
	if err := c.store.Plant(ctx, from, topology.Key{DB: db, Name: keys[0]}); err != nil {
		return shardError(from, err), nil
	}
	defer func() {
		for _, shard := range []*topology.Shard{from, to} {
			lock := Lock{keys[0] + ":lock", "trial", lockTime(c.layout)}
			if _, err := c.store.Lock(ctx, shard, lock, Always); err == nil { // both expire anyway
				_ = c.store.Delete(ctx, shard, lock, db, keys)
				_ = c.store.Unlock(ctx, shard, "", lock.Name)
			}
		}
	}()
	carry := func(from, to *topology.Shard) error {
		m, err := c.carry(ctx, from, to, db, keys, 0)
		if err == nil && m.carried == 0 {
			err = shardError(from, errors.New("it has not kept the trial's key"))
		}
		return err
	}
	if there = carry(from, to); there != nil {
		return there, nil
	}
	return nil, carry(to, from)
}
