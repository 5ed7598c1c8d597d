//go:build unix

package simulation

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/fleet"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

// A backup copies an etcd, and returns a function that starts it again from that copy.
type backup func() (restore func())

func modelEtcd(*testing.T) (fleet.Registry, backup) {
	r := &run{world: newWorld(1, false, 20*time.Microsecond)}
	return registry{&r.etcd, new(process)}, func() func() {
		var data etcdData
		r.locked(func() { data = r.etcd.clone() })
		return func() { r.locked(func() { r.etcd.restart(data, 0) }) }
	}
}

func realEtcd(t *testing.T) (fleet.Registry, backup) {
	if testing.Short() {
		t.Skip("it needs a server")
	}
	server := testenv.StartEtcd(t, "http", "--heartbeat-interval", "20", "--election-timeout", "200")
	client := must(fleet.Connect(config.Etcd{Endpoints: []string{server.Addr}, Lease: testenv.Patience}))
	t.Cleanup(func() { testenv.Check(t, client.Close()) })
	return fleet.NewRegistry(client), func() func() {
		dir := t.TempDir()
		testenv.Check(t, os.CopyFS(filepath.Join(dir, "member"), os.DirFS(filepath.Join(server.Dir, "member"))))
		return func() { server.Kill(); server.StartFrom(dir) }
	}
}

func conformEtcd(t *testing.T, test func(*testing.T, fleet.Registry, backup)) {
	t.Parallel()
	for name, start := range map[string]func(*testing.T) (fleet.Registry, backup){"the model": modelEtcd, "etcd": realEtcd} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r, backup := start(t)
			test(t, r, backup)
		})
	}
}

func contents(t *testing.T, r fleet.Registry) (revision int64, entries []fleet.Entry) {
	testenv.Eventually(t, "etcd answers", func() bool {
		var err error
		revision, entries, err = r.Get(t.Context(), "/p/")
		return err == nil
	})
	return revision, entries
}

func TestRegistriesCommitOnTheSameConditions(t *testing.T) {
	conformEtcd(t, func(t *testing.T, r fleet.Registry, _ backup) {
		first, _ := contents(t, r)
		lease := must(r.Grant(t.Context(), time.Minute))
		a, b := fleet.Entry{Key: "/p/a", Value: "1", Revision: first + 1}, fleet.Entry{Key: "/p/b/1", Value: "2", Lease: lease, Revision: first + 1}
		want(t, "committed", must(r.Commit(t.Context(), nil, b, a, fleet.Entry{Key: "/q", Value: "3"})), true)
		revision, entries := contents(t, r)
		want(t, "one revision for all", revision, first+1)
		want(t, "the entries", entries, []fleet.Entry{a, b})
		for c, holds := range map[fleet.Condition]bool{
			{Key: "/p/a", Test: fleet.ChangedAt, Value: revision}:         true,
			{Key: "/p/a", Test: fleet.ChangedAt}:                          false,
			{Key: "/p/none", Test: fleet.ChangedAt}:                       true,
			{Key: "/p/b/1", Test: fleet.HeldBy, Value: int64(lease)}:      true,
			{Key: "/p/a", Test: fleet.HeldBy, Value: int64(lease)}:        false,
			{Key: "/p/none", Test: fleet.HeldBy, Value: int64(lease)}:     false,
			{Key: "/p/b/", Test: fleet.NoneChangedAfter, Value: revision}: true,
			{Key: "/p/b/", Test: fleet.NoneChangedAfter, Value: first}:    false,
			{Key: "/p/none/", Test: fleet.NoneChangedAfter, Value: first}: true,
		} {
			before, _ := contents(t, r)
			done := must(r.Commit(t.Context(), []fleet.Condition{c}, fleet.Entry{Key: "/q", Value: "4"}))
			if after, _ := contents(t, r); done != holds || after > before != holds {
				t.Errorf("%+v: committed is %v, and the revision went from %d to %d", c, done, before, after)
			}
		}
		must(r.Commit(t.Context(), nil, fleet.Entry{Key: b.Key}))
		want(t, "a deletion counts as no change", must(r.Commit(t.Context(), []fleet.Condition{{Key: "/p/b/", Test: fleet.NoneChangedAfter, Value: first}}, a)), true)
	})
}

func TestRegistriesEndLeasesAlike(t *testing.T) {
	conformEtcd(t, func(t *testing.T, r fleet.Registry, _ backup) {
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		var heard atomic.Int64
		go r.Watch(ctx, "/p/", func() { heard.Add(1) })
		testenv.Eventually(t, "the watch hears", func() bool {
			must(r.Commit(ctx, nil, fleet.Entry{Key: "/p/other", Value: "v"}))
			return heard.Load() > 0
		})
		must(r.Commit(ctx, nil, fleet.Entry{Key: "/p/other"}))
		kept, dropped := must(r.Grant(ctx, 2*time.Second)), must(r.Grant(ctx, 2*time.Second))
		must(r.Commit(ctx, nil, fleet.Entry{Key: "/p/kept", Value: "v", Lease: kept}, fleet.Entry{Key: "/p/dropped", Value: "v", Lease: dropped}))
		var entries []fleet.Entry
		testenv.Eventually(t, "a lease has run out", func() bool {
			testenv.Check(t, r.KeepAlive(ctx, kept))
			_, entries = contents(t, r)
			return len(entries) == 1
		})
		want(t, "what is left", entries[0].Key, "/p/kept")
		testenv.Check(t, r.Revoke(ctx, kept))
		_, entries = contents(t, r)
		want(t, "after a revocation", entries, nil)
		_, err := r.Commit(ctx, nil, fleet.Entry{Key: "/p/late", Value: "v", Lease: kept})
		for _, err := range []error{err, r.KeepAlive(ctx, dropped), r.Revoke(ctx, kept)} {
			want(t, "the lease has gone", errors.Is(err, fleet.ErrNoLease), true)
		}
	})
}

func TestRegistriesGoBackAlikeWhenRestored(t *testing.T) {
	conformEtcd(t, func(t *testing.T, r fleet.Registry, backup backup) {
		contents(t, r)
		early := must(r.Grant(t.Context(), time.Minute))
		must(r.Commit(t.Context(), nil, fleet.Entry{Key: "/p/a", Value: "early", Lease: early}))
		revision, entries := contents(t, r)
		restore := backup()
		late := must(r.Grant(t.Context(), time.Minute))
		must(r.Commit(t.Context(), nil, fleet.Entry{Key: "/p/a", Value: "late"}))
		restore()
		again, restored := contents(t, r)
		want(t, "the revision", again, revision)
		want(t, "the entries", restored, entries)
		testenv.Check(t, r.KeepAlive(t.Context(), early))
		want(t, "a later lease has gone", errors.Is(r.KeepAlive(t.Context(), late), fleet.ErrNoLease), true)
	})
}
