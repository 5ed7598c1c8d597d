package redis

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/topology"
)

type store struct {
	timeout  time.Duration
	linkName string
	crews    map[*topology.Shard]*crew
}

// A crew is the servers that stand for one shard: one, or a Cluster's masters. The first of those
// has the last slot.
type crew struct {
	servers []*server
	slots   *topology.SlotMap // nil unless it is a Cluster's
}

func newStore(timeout time.Duration, linkName string) *store {
	return &store{timeout: timeout, linkName: linkName, crews: map[*topology.Shard]*crew{}}
}

func (st *store) IsCache() bool { return false }

func (st *store) Close() {
	for shard := range st.crews {
		st.drop(shard)
	}
}

func (st *store) drop(shard *topology.Shard) {
	if c := st.crews[shard]; c != nil {
		c.close()
		delete(st.crews, shard)
	}
}

func (c *crew) close() {
	for _, s := range c.servers {
		s.Close()
	}
}

func (st *store) newCrew(shard *topology.Shard) (*crew, error) {
	if shard.Cluster == nil {
		return &crew{servers: []*server{st.newServer(shard, "")}}, nil
	}
	c := &crew{slots: shard.Cluster.Map()}
	if c.slots.State == nil {
		return nil, cmp.Or(shard.Down(), topology.ErrNoSlots)
	}
	for slot := topology.Slots - 1; slot >= 0; slot-- {
		if node := c.slots.Owner(slot); c.serverOf(node) == nil {
			c.servers = append(c.servers, st.newServer(node, topology.TagFor(slot)))
		}
	}
	return c, nil
}

func (c *crew) serverOf(node *topology.Shard) *server {
	if i := slices.IndexFunc(c.servers, func(s *server) bool { return s.shard == node }); i >= 0 {
		return c.servers[i]
	}
	return nil
}

// reaches returns an error once its servers no longer stand for the shard.
func (c *crew) reaches(shard *topology.Shard) error {
	if c.slots != nil && c.slots.Digest != shard.Cluster.Map().Digest {
		return topology.ErrMoved
	}
	for _, s := range c.servers {
		if s.Conn != nil && s.Reaches(s.shard, s.id) != nil {
			return topology.ErrMoved
		}
	}
	return nil
}

// with runs work on a shard's crew, and gives up all its connections if it has lost one.
func (st *store) with(shard *topology.Shard, work func(*crew) error) (err error) {
	c := st.crews[shard]
	if c == nil {
		if c, err = st.newCrew(shard); err != nil {
			return err
		}
		st.crews[shard] = c
	}
	if err := c.reaches(shard); err != nil {
		st.drop(shard)
		return err
	}
	if err = work(c); err != nil && c.slots != nil {
		shard.Doubt()
	}
	if slices.ContainsFunc(c.servers, func(s *server) bool { return s.isLost }) {
		st.drop(shard)
	}
	return err
}

// onAll works on servers at the same time, and returns their results in order.
func onAll[T any](ctx context.Context, servers []*server, work func(*server) (T, error)) ([]T, error) {
	results, errs := make([]T, len(servers)), make([]error, len(servers))
	var working sync.WaitGroup
	for i, s := range servers {
		run := func() {
			if errs[i] = s.connect(ctx); errs[i] == nil {
				results[i], errs[i] = work(s)
			}
		}
		if i == len(servers)-1 {
			run()
		} else {
			working.Go(run)
		}
	}
	working.Wait()
	return results, cmp.Or(errs...)
}

// onEach works on every server of a shard.
func onEach[T any](ctx context.Context, st *store, shard *topology.Shard, work func(*server) (T, error)) (results []T, err error) {
	err = st.with(shard, func(c *crew) (err error) {
		results, err = onAll(ctx, c.servers, work)
		return err
	})
	return results, err
}

// onFirst works on the server that has what a shard has only one of.
func onFirst[T any](ctx context.Context, st *store, shard *topology.Shard, work func(*server) (T, error)) (result T, err error) {
	err = st.with(shard, func(c *crew) error {
		results, err := onAll(ctx, c.servers[:1], work)
		result = results[0]
		return err
	})
	return result, err
}

// onOwners gives each server the items whose keys it has. Work returns a result for each, or none at all.
func onOwners[In, Out any](ctx context.Context, st *store, shard *topology.Shard, items []In, keyOf func(In) string,
	work func(*server, []In) ([]Out, error),
) (results []Out, err error) {
	if len(items) == 0 {
		return nil, nil
	}
	if shard.Cluster == nil {
		return onFirst(ctx, st, shard, func(s *server) ([]Out, error) { return work(s, items) })
	}
	results = make([]Out, len(items))
	return results, st.with(shard, func(c *crew) error {
		var owners []*server
		parts, positions := map[*server][]In{}, map[*server][]int{}
		for i, item := range items {
			s := c.serverOf(c.slots.Owner(slotOf(keyOf(item))))
			if parts[s], positions[s] = append(parts[s], item), append(positions[s], i); len(parts[s]) == 1 {
				owners = append(owners, s)
			}
		}
		some, err := onAll(ctx, owners, func(s *server) ([]Out, error) { return work(s, parts[s]) })
		for i, s := range owners {
			for j, result := range some[i] {
				results[positions[s][j]] = result
			}
		}
		return err
	})
}

// onKeys is onOwners for keys, which work gets under their stored names.
func onKeys[T any](ctx context.Context, st *store, shard *topology.Shard, keys []string, work func(*server, []string) ([]T, error)) ([]T, error) {
	return onOwners(ctx, st, shard, keys, func(key string) string { return key }, func(s *server, keys []string) ([]T, error) {
		for i := 0; s.tag != "" && i < len(keys); i++ {
			keys[i] = s.stored(keys[i])
		}
		return work(s, keys)
	})
}

// onKey is onKeys for one.
func onKey[T any](ctx context.Context, st *store, shard *topology.Shard, key string, work func(*server, string) (T, error)) (result T, err error) {
	_, err = onKeys(ctx, st, shard, []string{key}, func(s *server, keys []string) (_ []T, err error) {
		result, err = work(s, keys[0])
		return nil, err
	})
	return result, err
}

// slotOf puts a conflict or a staged copy with its key, so that either can be renamed to the other.
func slotOf(name string) int { return topology.SlotOf([]byte(migrate.Original(name))) }
