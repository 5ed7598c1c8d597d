package migrate_test

import (
	"context"
	"fmt"
	"log/slog"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/simulation"
	"github.com/ringproxy/ringproxy/internal/testenv"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// someKey moves in every plan from a to b.
var someKey = topology.Key{Name: "k"}

// A migration is one proxy's part in a plan, over the models of shards.
type migration struct {
	*testing.T
	simulation.World
	a, b simulation.Shard

	layout *topology.Layout
	keeper *migrate.Keeper
	log    *slog.Logger
	meter  migrate.Meter
	// These may be set before the plan is checked.
	permit *topology.Permit
	wrap   func(migrate.Store) migrate.Store

	mover *migrate.Mover
	stop  func()
}

// migrating runs a test on a simulated clock. The plan has not been checked yet.
func migrating(t *testing.T, protocol config.Protocol, from, to string, test func(*migration)) {
	synctest.Test(t, func(t *testing.T) {
		t.Cleanup(func() { time.Sleep(time.Minute) }) // for requests that are still on their way
		test(newMigration(t, simulation.NewWorld(protocol), from, to))
	})
}

func newMigration(t *testing.T, w simulation.World, from, to string) *migration {
	m := &migration{T: t, World: w, a: w.Shard("a"), b: w.Shard("b"), layout: w.Layout(from, to), log: slog.New(slog.NewTextHandler(t.Output(), nil))}
	m.keeper = migrate.NewKeeper("", func() migrate.Store {
		if m.wrap != nil {
			return m.wrap(w.NewStore())
		}
		return w.NewStore()
	}, m.log)
	t.Cleanup(m.keeper.Close)
	return m
}

func (m *migration) check(setting migrate.Setting) (*migrate.Survey, error) {
	survey, err := m.keeper.CheckPlan(m.Context(), m.layout, setting)
	if err == nil {
		m.Cleanup(survey.History.Close)
	}
	return survey, err
}

func (m *migration) survey(past migrate.Past) *migrate.Survey {
	m.Helper()
	survey, err := m.check(migrate.Setting{Past: past})
	testenv.Check(m, err)
	return survey
}

// prepare checks the plan, puts it on record, and runs a mover that is still closed.
func (m *migration) prepare(past migrate.Past) {
	m.Helper()
	survey := m.survey(past)
	m.keeper.Begin(survey.Generation, m.layout.Plan(), survey)
	m.keeper.Advance(survey.Generation, m.layout.Plan(), migrate.Moving)
	testenv.Check(m, migrate.AllAnswered(m.sync()))
	m.runMover(survey.History)
}

// begin is prepare, for shards that clients have used by the earlier layout, and opens the mover.
func (m *migration) begin() {
	m.Helper()
	m.prepare(migrate.Unused)
	m.mover.SetClosed(nil)
}

func (m *migration) runMover(history *migrate.History) {
	ctx, cancel := context.WithCancel(m.Context())
	mover := migrate.NewMover(m.layout, m.keeper, m.permit, history)
	var running sync.WaitGroup
	running.Go(func() { mover.Run(ctx) })
	m.mover, m.stop = mover, func() { cancel(); running.Wait() }
	m.Cleanup(m.stop)
}

func (m *migration) sync() []migrate.Sighting {
	return m.keeper.Sync(m.Context(), m.layout.Shards, time.Second, func(r migrate.Record, _ migrate.Sighting) topology.Mark {
		return topology.Mark{Plan: r.Plan}
	})
}

func (m *migration) shard(name string) *topology.Shard {
	return m.layout.Shards[slices.IndexFunc(m.layout.Shards, func(s *topology.Shard) bool { return s.Name == name })]
}

func (m *migration) ask(need topology.Need) <-chan error {
	done := make(chan error, 1)
	m.mover.Move(need, func(err error) { done <- err })
	return done
}

func (m *migration) startMove(keys ...topology.Key) <-chan error {
	return m.ask(topology.Need{Keys: keys})
}

func (m *migration) move(keys ...topology.Key) {
	m.Helper()
	testenv.Check(m, <-m.startMove(keys...))
}

// startSweep gives up after ten minutes.
func (m *migration) startSweep() <-chan error {
	ctx, cancel := context.WithTimeout(m.Context(), 10*time.Minute)
	done := make(chan error, 1)
	go func() {
		defer cancel()
		done <- m.mover.Sweep(ctx, &m.meter, m.log)
	}()
	return done
}

func (m *migration) sweep() {
	m.Helper()
	testenv.Check(m, <-m.startSweep())
}

// staysPending lets some time pass, in which there must be no outcome.
func (m *migration) staysPending(what string, outcome <-chan error, d time.Duration) {
	m.Helper()
	select {
	case err := <-outcome:
		m.Fatalf("%s has ended, with %v", what, err)
	case <-time.After(d):
	}
}

// wantOn says which shards, and no others, have the keys.
func (m *migration) wantOn(shards string, keys ...topology.Key) {
	m.Helper()
	for _, k := range keys {
		want(m, fmt.Sprint("the shards with ", k), m.Holders(k), shards)
	}
}

func (m *migration) conflicts() []migrate.Conflict {
	m.Helper()
	conflicts, err := migrate.ListConflicts(m.Context(), m.NewStore(), m.layout.Shards)
	testenv.Check(m, err)
	return conflicts
}

// setAside returns the values of the conflicts.
func (m *migration) setAside() (values []string) {
	m.Helper()
	for _, c := range m.conflicts() {
		values = append(values, m.Shard(c.Shard.Name).Get(topology.Key{DB: migrate.LastDB, Name: c.StoredName()}))
	}
	return values
}

// refuseWrites makes the shards answer some writes with an error.
func (m *migration) refuseWrites(refuses func(shard string, key topology.Key) bool) {
	m.wrap = func(store migrate.Store) migrate.Store { return refusingStore{store, refuses} }
}

type refusingStore struct {
	migrate.Store
	refuses func(shard string, key topology.Key) bool
}

func (s refusingStore) Write(ctx context.Context, shard *topology.Shard, lock migrate.Lock, writes []migrate.Write) ([]bool, error) {
	if slices.ContainsFunc(writes, func(w migrate.Write) bool { return s.refuses(shard.Name, w.Key) }) {
		return nil, migrate.Refused("RESTORE", "ERR bad payload")
	}
	return s.Store.Write(ctx, shard, lock, writes)
}

func numbered(db int, prefix string, n int) (keys []topology.Key) {
	for i := range n {
		keys = append(keys, topology.Key{DB: db, Name: fmt.Sprint(prefix, i)})
	}
	return keys
}

func want[T any](t testing.TB, what string, got, wanted T) {
	t.Helper()
	if !reflect.DeepEqual(got, wanted) {
		t.Fatalf("%s: got %+v, want %+v", what, got, wanted)
	}
}

func wantError(t testing.TB, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("got the error %v, want one with %q", err, text)
	}
}
