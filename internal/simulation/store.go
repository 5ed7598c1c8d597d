package simulation

import (
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/topology"
)

const pageKeys, hugeSize = 7, 4<<20 + 1

// A store is the migrate.Store of the shards' model.
type store struct {
	*world
	owner    *process
	linkName string
	timeout  time.Duration
	conns    map[string]*conn
	target   *server // of the last move
}

// A scriptingStore is the model of Redis. A plain store is that of memcached.
type scriptingStore struct{ *store }

func (w *world) newStore(p *process, timeout time.Duration, linkName string) migrate.Store {
	st := &store{world: w, owner: p, linkName: linkName, timeout: timeout, conns: map[string]*conn{}}
	if w.isCache {
		return st
	}
	return scriptingStore{st}
}

// ask returns what run has given the request, if its reply arrives.
func ask[T any](ctx context.Context, st *store, shard *topology.Shard, name string, run func(*server) (T, error)) (T, error) {
	c := st.conns[shard.Name]
	if c == nil {
		c = &conn{owner: st.owner, name: st.linkName, shard: st.shards[shard.Name]}
		st.conns[shard.Name] = c
	}
	var reply, none T
	r := c.request(name, st.timeout, func(s *server, chance uint64) (err error) {
		// Redis answers INFO while it loads.
		if time.Now().Before(s.loadingUntil) && name != "databases" && name != "identify" {
			return errLoading
		}
		if reply, err = run(s); st.rough && st.mishap != nil && (name == "read" || name == "write" || name == "replicate" || name == "scan" || name == "stage") {
			st.mishap(st.owner, c.shard, chance)
		}
		return err
	})
	r.orderly = st.isCache
	if err := st.send(ctx, r); err != nil {
		delete(st.conns, shard.Name)
		return none, err
	}
	return reply, nil
}

func tell(ctx context.Context, st *store, shard *topology.Shard, name string, run func(*server) error) error {
	_, err := ask(ctx, st, shard, name, func(s *server) (struct{}, error) { return struct{}{}, run(s) })
	return err
}

func (st *store) IsCache() bool { return st.isCache }
func (st *store) Close()        {}

func (st *store) Inspect(ctx context.Context, shard *topology.Shard) (migrate.Server, error) {
	found, err := ask(ctx, st, shard, "inspect", func(s *server) (migrate.Server, error) {
		if !s.follows {
			return migrate.Server{Run: s.run}, nil
		}
		return migrate.Server{Run: s.run, Replicas: 1}, nil
	})
	if err == nil && found.Replicas > 0 {
		st.mu.Lock()
		defer st.mu.Unlock()
		st.owner.sawReplica[st.conns[shard.Name].server] = true
	}
	return found, err
}

func (st *store) Identify(ctx context.Context, shard *topology.Shard) (string, error) {
	return ask(ctx, st, shard, "identify", func(s *server) (string, error) { return s.run, nil })
}

// Proxies finds none, since the model has no probes.
func (st *store) Proxies(context.Context, []*topology.Shard) ([]string, error) { return nil, nil }

func (st *store) Disconnect(ctx context.Context, shard *topology.Shard, shutOut func(string) bool) error {
	return tell(ctx, st, shard, "disconnect", func(s *server) error {
		for c := range s.conns {
			c.closed = c.closed || !st.isCache && shutOut(c.name)
		}
		return nil
	})
}

func (st *store) Notes(ctx context.Context, shard *topology.Shard) (map[migrate.Note]string, error) {
	return ask(ctx, st, shard, "notes", func(s *server) (map[migrate.Note]string, error) { return maps.Clone(s.notes), nil })
}

func (st *store) SetNote(ctx context.Context, shard *topology.Shard, note migrate.Note, text string) error {
	return tell(ctx, st, shard, "set "+string(note), func(s *server) error {
		if s.notes[note] = text; note == migrate.RecordNote {
			st.owner.generation = max(st.owner.generation, generationIn(text))
		}
		return nil
	})
}

func generationIn(text string) int64 {
	record, _ := migrate.ParseRecord(text) // what it cannot read counts as none
	return record.Generation
}

func (st *store) Databases(ctx context.Context, shard *topology.Shard) (map[int]int64, error) {
	return ask(ctx, st, shard, "databases", func(s *server) (map[int]int64, error) {
		databases := map[int]int64{}
		for k := range s.items {
			if k.DB != migrate.LastDB && (k.DB == 0 || time.Now().After(s.loadingUntil)) { // it loads one after another
				databases[k.DB]++
			}
		}
		return databases, nil
	})
}

func (st *store) Scan(ctx context.Context, shard *topology.Shard, db int, prefix string, visit func([]string) error) error {
	for cursor, more := "", true; more; {
		page, err := ask(ctx, st, shard, "scan", func(s *server) (names []string, _ error) {
			for k := range s.items {
				if _, ok := s.get(k); ok && !isTrial(k) && k.DB == db && k.Name > cursor && strings.HasPrefix(k.Name, prefix) {
					names = append(names, k.Name)
				}
			}
			slices.Sort(names)
			return names[:min(len(names), pageKeys)], nil
		})
		if more = len(page) == pageKeys; more {
			cursor = page[pageKeys-1]
		}
		if err == nil {
			err = visit(page)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (w *world) sizesOn(s *server, db int, names []string) (sizes []int64) {
	for _, name := range names {
		it, ok := s.get(key{DB: db, Name: name})
		if sizes = append(sizes, 0); ok {
			sizes[len(sizes)-1] = 100_000 + int64(len(it.value)) // so that a batch has a few
			if w.hasHuge && strings.HasSuffix(name, "1") {
				sizes[len(sizes)-1] = hugeSize
			}
		}
	}
	return sizes
}

func (st *store) Sizes(ctx context.Context, shard *topology.Shard, db int, names []string) ([]int64, error) {
	return ask(ctx, st, shard, "sizes", func(s *server) ([]int64, error) { return st.sizesOn(s, db, names), nil })
}

func (st *store) Present(ctx context.Context, shard *topology.Shard, db int, names []string, lock string) ([]bool, string, error) {
	type answer struct {
		present []bool
		token   string
	}
	a, err := ask(ctx, st, shard, "present", func(s *server) (a answer, _ error) {
		for _, size := range st.sizesOn(s, db, names) {
			a.present = append(a.present, size > 0)
		}
		if it, ok := s.get(key{DB: migrate.LastDB, Name: lock}); ok {
			a.token = it.value
		}
		return a, nil
	})
	return a.present, a.token, err
}

func (s *server) copyOf(k key) *migrate.Copy {
	it, ok := s.get(k)
	switch {
	case !ok:
		return nil
	case it.expires.IsZero():
		return &migrate.Copy{Data: []byte(it.value)}
	}
	return &migrate.Copy{Data: []byte(it.value), TTL: max(time.Until(it.expires).Milliseconds(), 1)}
}

func (st *store) Read(ctx context.Context, shard *topology.Shard, db int, names []string) ([]*migrate.Copy, error) {
	return ask(ctx, st, shard, "read", func(s *server) ([]*migrate.Copy, error) {
		copies := make([]*migrate.Copy, len(names))
		for i, name := range names {
			if copies[i] = s.copyOf(key{DB: db, Name: name}); copies[i] != nil {
				st.oracle.fact(key{DB: db, Name: name}).readAt = time.Now()
			}
		}
		return copies, nil
	})
}

func (st *store) Digest(ctx context.Context, shard *topology.Shard, k key) (*migrate.Copy, error) {
	return ask(ctx, st, shard, "digest", func(s *server) (*migrate.Copy, error) { return s.copyOf(k), nil })
}

func (st *store) Write(ctx context.Context, shard *topology.Shard, lock migrate.Lock, writes []migrate.Write) ([]bool, error) {
	return ask(ctx, st, shard, "write", func(s *server) (existed []bool, _ error) {
		if !s.holds(lock) {
			return nil, migrate.ErrLockLost
		}
		for _, w := range writes {
			old, exists := s.get(w.Key)
			if existed = append(existed, exists && !w.Replace && w.KeepAs == ""); existed[len(existed)-1] {
				continue
			}
			it, err := st.itemOf(s, w)
			if err != nil {
				return nil, err
			}
			if exists && w.KeepAs != "" {
				s.put(key{DB: migrate.LastDB, Name: w.KeepAs}, old)
				st.oracle.setAside(w.KeepAs, old.value)
			}
			s.put(w.Key, it)
			st.oracle.setAside(w.Name, it.value)
			st.note("%s writes %v=%s to %s", st.owner.name, shown(w.Key), it.value, s.run)
		}
		return existed, nil
	})
}

// isTrial picks the keys whose names are random, and so must not decide anything.
func isTrial(k key) bool { return strings.HasPrefix(k.Name, migrate.OwnKeyPrefix+"trial") }

func shown(k key) key {
	if isTrial(k) {
		k.Name = "trial"
	}
	return k
}

func (st *store) Replicate(ctx context.Context, shard *topology.Shard, _ int, _ time.Duration) (int, error) {
	return ask(ctx, st, shard, "replicate", func(s *server) (int, error) {
		if s.replicate() {
			return 1, nil
		}
		return 0, nil
	})
}

func (st *store) Delete(ctx context.Context, shard *topology.Shard, lock migrate.Lock, db int, names []string) error {
	target := st.target
	return tell(ctx, st, shard, "delete", func(s *server) error {
		if !s.holds(lock) {
			return migrate.ErrLockLost
		}
		for _, name := range names {
			k := key{DB: db, Name: name}
			deleted := s.items[k]
			delete(s.items, k)
			st.note("%s deletes %v from %s", st.owner.name, shown(k), s.run)
			st.oracle.deletedByMove(k, deleted, st.owner, target)
		}
		return nil
	})
}

func (st *store) Plant(ctx context.Context, shard *topology.Shard, k key) error {
	return tell(ctx, st, shard, "plant", func(s *server) error {
		s.put(k, item{value: "trial", expires: time.Now().Add(time.Minute)})
		return nil
	})
}

func (st *store) Lock(ctx context.Context, shard *topology.Shard, lock migrate.Lock, when migrate.When) (bool, error) {
	taken, err := ask(ctx, st, shard, "lock "+string(when), func(s *server) (bool, error) {
		k := key{DB: migrate.LastDB, Name: lock.Name}
		if _, held := s.get(k); when == migrate.IfFree && held || when == migrate.IfHeld && !s.holds(lock) {
			return false, nil
		}
		s.items[k] = item{value: lock.Token, expires: time.Now().Add(lock.TTL)}
		return true, nil
	})
	if err == nil && when == migrate.Always {
		st.target = st.conns[shard.Name].server
	}
	return taken, err
}

func (st *store) Unlock(ctx context.Context, shard *topology.Shard, prefix string, names ...string) error {
	return tell(ctx, st, shard, "unlock", func(s *server) error {
		for _, name := range names {
			if k := (key{DB: migrate.LastDB, Name: name}); strings.HasPrefix(s.items[k].value, prefix) {
				delete(s.items, k)
			}
		}
		return nil
	})
}

func (st scriptingStore) Track(ctx context.Context, shard *topology.Shard, changed func(string)) (func(context.Context) error, error) {
	c := &conn{owner: st.owner, name: st.linkName, shard: st.shards[shard.Name]}
	follow := func(ctx context.Context, next func(string)) error {
		return st.send(ctx, c.request("track", st.timeout, func(*server, uint64) error { c.changed = next; return nil }))
	}
	return func(ctx context.Context) error {
		if err := ctx.Err(); err != nil { // its caller may hold a mutex, under which the clock stands still
			return err
		}
		return follow(ctx, nil)
	}, follow(ctx, changed)
}

func (st scriptingStore) Libraries(ctx context.Context, shard *topology.Shard) (map[string]string, error) {
	return ask(ctx, st.store, shard, "libraries", func(s *server) (map[string]string, error) { return maps.Clone(s.libraries), nil })
}

func (st scriptingStore) SetLibrary(ctx context.Context, shard *topology.Shard, name, code string) error {
	return tell(ctx, st.store, shard, "set library", func(s *server) error {
		if s.libraries[name] = code; code == "" {
			delete(s.libraries, name)
		}
		return nil
	})
}
