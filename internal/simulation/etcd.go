package simulation

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/ringproxy/ringproxy/internal/fleet"
)

var errUnavailable = errors.New("etcd is unavailable")

type lease struct {
	ttl     time.Duration
	expires time.Time
}

// etcdData is what a copy of etcd's folder has.
type etcdData struct {
	revision int64
	entries  map[string]fleet.Entry
	leases   map[fleet.Lease]lease
}

type etcd struct {
	*world
	etcdData
	lastLease fleet.Lease
	downUntil time.Time
	watchers  map[*process]func()
}

func (d etcdData) clone() etcdData {
	return etcdData{d.revision, maps.Clone(d.entries), maps.Clone(d.leases)}
}

// restart gives every lease its whole time again, as etcd does, and watches hear nothing from an older copy.
func (e *etcd) restart(from etcdData, after time.Duration) {
	if from.revision < e.revision {
		clear(e.watchers)
	}
	e.etcdData, e.downUntil = from.clone(), time.Now().Add(after)
	for id, l := range e.leases {
		e.leases[id] = lease{l.ttl, e.downUntil.Add(l.ttl)}
	}
}

func (e *etcd) apply(changes []fleet.Entry) {
	if e.entries == nil {
		e.entries = map[string]fleet.Entry{}
	}
	e.revision++
	for _, change := range changes {
		if change.Revision = e.revision; change.Value == "" {
			delete(e.entries, change.Key)
		} else if e.entries[change.Key] = change; strings.HasSuffix(change.Key, "/state") {
			e.note("etcd has %s", change.Value)
		}
	}
	for p, changed := range e.watchers {
		time.AfterFunc(e.delay(e.chance(p.name, "watch")), changed)
	}
}

func (e *etcd) revoke(id fleet.Lease) {
	delete(e.leases, id)
	var changes []fleet.Entry
	for name, entry := range e.entries {
		if entry.Lease == id {
			changes = append(changes, fleet.Entry{Key: name})
		}
	}
	if changes != nil {
		e.apply(changes)
	}
}

// A registry is one process's fleet.Registry.
type registry struct {
	*etcd
	owner *process
}

func call[T any](ctx context.Context, r registry, name string, run func() (T, error)) (T, error) {
	var reply, none T
	err := r.send(ctx, request{from: r.owner, name: "etcd " + name, timeout: time.Minute, wait: func() time.Duration { return 0 }, run: func(uint64) (err error) {
		if now := time.Now(); now.Before(r.downUntil) || now.Before(r.owner.cutOffUntil) {
			return errUnavailable
		}
		for _, id := range slices.Sorted(maps.Keys(r.leases)) {
			if time.Now().After(r.leases[id].expires) {
				r.revoke(id)
			}
		}
		reply, err = run()
		return err
	}})
	if err != nil {
		return none, err
	}
	return reply, nil
}

func (r registry) Get(ctx context.Context, prefix string) (int64, []fleet.Entry, error) {
	found, err := call(ctx, r, "get", func() (etcdData, error) { return etcdData{revision: r.revision, entries: maps.Clone(r.entries)}, nil })
	var entries []fleet.Entry
	for _, name := range slices.Sorted(maps.Keys(found.entries)) {
		if strings.HasPrefix(name, prefix) {
			entries = append(entries, found.entries[name])
		}
	}
	return found.revision, entries, err
}

func (r registry) holds(c fleet.Condition) bool {
	switch c.Test {
	case fleet.ChangedAt:
		return r.entries[c.Key].Revision == c.Value
	case fleet.HeldBy:
		return int64(r.entries[c.Key].Lease) == c.Value
	}
	for name, entry := range r.entries {
		if strings.HasPrefix(name, c.Key) && entry.Revision > c.Value {
			return false
		}
	}
	return true
}

func (r registry) Commit(ctx context.Context, conditions []fleet.Condition, changes ...fleet.Entry) (bool, error) {
	return call(ctx, r, "commit", func() (bool, error) {
		if slices.ContainsFunc(conditions, func(c fleet.Condition) bool { return !r.holds(c) }) {
			return false, nil
		}
		if slices.ContainsFunc(changes, func(e fleet.Entry) bool { return e.Lease != 0 && r.leases[e.Lease] == lease{} }) {
			return false, fleet.ErrNoLease
		}
		r.apply(changes)
		return true, nil
	})
}

func (r registry) Watch(ctx context.Context, _ string, changed func()) {
	r.mu.Lock()
	if r.watchers == nil {
		r.watchers = map[*process]func(){}
	}
	r.watchers[r.owner] = changed
	r.mu.Unlock()
	<-ctx.Done()
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.watchers, r.owner)
}

func (r registry) Grant(ctx context.Context, ttl time.Duration) (fleet.Lease, error) {
	return call(ctx, r, "grant", func() (fleet.Lease, error) {
		if r.lastLease++; r.leases == nil {
			r.leases = map[fleet.Lease]lease{}
		}
		r.leases[r.lastLease] = lease{ttl, time.Now().Add(ttl)}
		return r.lastLease, nil
	})
}

func (r registry) withLease(ctx context.Context, name string, id fleet.Lease, run func(lease)) error {
	_, err := call(ctx, r, name, func() (struct{}, error) {
		l, ok := r.leases[id]
		if !ok {
			return struct{}{}, fleet.ErrNoLease
		}
		run(l)
		return struct{}{}, nil
	})
	return err
}

func (r registry) KeepAlive(ctx context.Context, id fleet.Lease) error {
	return r.withLease(ctx, "keep alive", id, func(l lease) { r.leases[id] = lease{l.ttl, time.Now().Add(l.ttl)} })
}

func (r registry) Revoke(ctx context.Context, id fleet.Lease) error {
	return r.withLease(ctx, "revoke", id, func(lease) { r.revoke(id) })
}
