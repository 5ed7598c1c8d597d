package fleet_test

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/fleet"
	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/simulation"
	"github.com/ringproxy/ringproxy/internal/testenv"
	"github.com/ringproxy/ringproxy/internal/topology"
)

const (
	lease = simulation.Lease
	// poll is how often a test looks, on the simulated clock.
	poll = 50 * time.Millisecond
)

// A testFleet is two proxies that serve some keys from shard a, over the models of shards and etcd.
type testFleet struct {
	*testing.T
	simulation.World
	p, q simulation.Proxy
	keys []topology.Key // enough for a sweep of three leases
	// emptyEtcd starts etcd again with nothing.
	emptyEtcd func()
}

func inFleet(t *testing.T, test func(*testFleet)) {
	synctest.Test(t, func(t *testing.T) {
		t.Cleanup(func() { time.Sleep(time.Minute) }) // for requests that are still on their way
		f := &testFleet{T: t, World: simulation.NewWorld(config.Redis)}
		for i := range 3 * int(lease.Seconds()) * simulation.KeysPerSecond {
			f.keys = append(f.keys, topology.Key{Name: fmt.Sprint("k", i)})
		}
		f.Fill("a", f.keys...)
		f.emptyEtcd = f.BackUpEtcd()
		f.p, f.q = f.start("P", "", "a"), f.start("Q", "", "a")
		time.Sleep(2 * lease)
		f.wantServing(f.p, f.q)
		test(f)
	})
}

func (f *testFleet) start(name, from, to string) simulation.Proxy {
	p := f.StartProxy(name, from, to)
	f.Cleanup(p.Stop)
	return p
}

func (f *testFleet) reload(from, to string, proxies ...simulation.Proxy) {
	f.Helper()
	for _, p := range proxies {
		testenv.Check(f, p.Reload(from, to))
	}
}

// await returns how long it has waited.
func (f *testFleet) await(what string, holds func() bool) time.Duration {
	f.Helper()
	began := time.Now()
	for ; !holds(); time.Sleep(poll) {
		if time.Since(began) > time.Minute {
			f.Fatalf("gave up waiting until %s; P says %q, and Q %q", what, f.p.Report().Problem, f.q.Report().Problem)
		}
	}
	return time.Since(began)
}

// entries returns what etcd has under a name of the fleet's.
func (f *testFleet) entries(prefix string) []fleet.Entry {
	f.Helper()
	_, entries, err := f.Registry().Get(f.Context(), simulation.FleetPrefix+prefix)
	testenv.Check(f, err)
	return entries
}

func (f *testFleet) state() (state fleet.State) {
	f.Helper()
	for _, e := range f.entries("state") {
		testenv.Check(f, json.Unmarshal([]byte(e.Value), &state))
	}
	return state
}

func (f *testFleet) putState(text string) {
	f.Helper()
	_, err := f.Registry().Commit(f.Context(), nil, fleet.Entry{Key: simulation.FleetPrefix + "state", Value: text})
	testenv.Check(f, err)
}

// awaitStable waits until etcd says that all keys are on some shards.
func (f *testFleet) awaitStable(shards string) {
	f.Helper()
	plan := f.Layout("", shards).Plan()
	f.await("the fleet is stable on "+shards, func() bool { s := f.state(); return s.Plan == plan && s.Phase == migrate.Stable })
}

// beginMove gives both proxies a plan from a to b, and waits until it is under way.
func (f *testFleet) beginMove() {
	f.Helper()
	f.reload("a", "b", f.p, f.q)
	f.await("some keys have moved", func() bool { return f.keysOn("b") >= 5 })
}

// keysOn counts the keys that a shard alone has.
func (f *testFleet) keysOn(shard string) int {
	return len(slices.DeleteFunc(slices.Clone(f.keys), func(k topology.Key) bool { return f.Holders(k) != shard }))
}

func (f *testFleet) wantAllOn(shard string) {
	f.Helper()
	if n := f.keysOn(shard); n != len(f.keys) {
		f.Fatalf("%d of the %d keys are on shard %s", n, len(f.keys), shard)
	}
}

func (f *testFleet) wantServing(proxies ...simulation.Proxy) {
	f.Helper()
	for _, p := range proxies {
		if value, err := p.Get(f.keys[0]); value != f.keys[0].Name {
			f.Fatalf("a read gives %q, %v; the proxy says %q", value, err, p.Report().Problem)
		}
	}
}

func (f *testFleet) wantNoPermit(p simulation.Proxy) {
	f.Helper()
	if value, err := p.Get(f.keys[0]); err == nil || !p.Report().Unsure {
		f.Fatalf("a read gives %q, %v; unsure is %v", value, err, p.Report().Unsure)
	}
}

func (f *testFleet) wantProblem(p simulation.Proxy, text string) {
	f.Helper()
	if problem := p.Report().Problem; !strings.Contains(problem, text) {
		f.Fatalf("the proxy says %q, want %q", problem, text)
	}
}
