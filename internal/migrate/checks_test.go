package migrate_test

import (
	"context"
	"sync"
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/testenv"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// A sharedStore has another proxy on its shards.
type sharedStore struct{ migrate.Store }

func (sharedStore) Proxies(context.Context, []*topology.Shard) ([]string, error) {
	return []string{"stranger"}, nil
}

// An aliasedStore finds one server at every address.
type aliasedStore struct{ migrate.Store }

func (aliasedStore) Identify(context.Context, *topology.Shard) (string, error) { return "same", nil }

func (m *migration) setLibrary(shard, name, code string) {
	m.Helper()
	testenv.Check(m, m.NewStore().(migrate.Scripting).SetLibrary(m.Context(), m.shard(shard), name, code))
}

func (m *migration) libraries(shard string) map[string]string {
	m.Helper()
	libraries, err := m.NewStore().(migrate.Scripting).Libraries(m.Context(), m.shard(shard))
	testenv.Check(m, err)
	return libraries
}

func TestTheChecksMoveNoKeyAndLeaveNoneBehind(t *testing.T) {
	migrating(t, config.Redis, "a", "b", func(m *migration) {
		m.Fill("a", someKey)
		survey := m.survey(migrate.Unknown)
		want(m, "has begun", survey.HasBegun, false)
		want(m, "warnings", survey.Warnings, nil)
		m.wantOn("a", someKey)
		for shard, counts := range map[string]map[int]int64{"a": {0: 1}, "b": {}} {
			got, err := m.NewStore().Databases(m.Context(), m.shard(shard))
			testenv.Check(m, err)
			want(m, "the keys on "+shard, got, counts)
		}
	})
}

func TestTheChecksRefuseAPlanThatWouldGoWrong(t *testing.T) {
	for refusal, spoil := range map[string]func(*migration, *migrate.Setting){
		"shard c: it is new to the pool and already holds keys": func(m *migration, _ *migrate.Setting) { m.Fill("c", someKey) },
		"shard b: it holds keys that the earlier layout places elsewhere": func(m *migration, _ *migrate.Setting) {
			m.Fill("b", numbered(0, "k", 40)...)
		},
		"pool other also uses the server of shard c": func(m *migration, s *migrate.Setting) {
			s.Others = map[string]*topology.Layout{"other": m.Layout("", "c")}
		},
		`another proxy ("stranger")`: func(m *migration, s *migrate.Setting) {
			m.wrap = func(store migrate.Store) migrate.Store { return sharedStore{store} }
			s.IsPartner = func(string) bool { return false }
		},
		"are one server": func(m *migration, _ *migrate.Setting) {
			m.wrap = func(store migrate.Store) migrate.Store { return aliasedStore{store} }
		},
		"shard b: connection reset by peer": func(m *migration, _ *migrate.Setting) { m.b.Restart(time.Minute, 0) },
		"shard b: LOADING":                  func(m *migration, _ *migrate.Setting) { m.b.Restart(0, time.Minute) },
		"cannot move keys to shard c in database 5": func(m *migration, _ *migrate.Setting) {
			m.Fill("ab", topology.Key{DB: 5, Name: "k"})
			m.refuseWrites(func(shard string, k topology.Key) bool { return shard == "c" && k.DB == 5 })
		},
		`different code for the function library "lib"`: func(m *migration, _ *migrate.Setting) {
			m.setLibrary("a", "lib", "one")
			m.setLibrary("b", "lib", "another")
		},
	} {
		t.Run(refusal, func(t *testing.T) {
			migrating(t, config.Redis, "ab", "bc", func(m *migration) {
				setting := migrate.Setting{Past: migrate.Unused}
				spoil(m, &setting)
				_, err := m.check(setting)
				wantError(m, err, refusal)
			})
		})
	}
}

func TestAnotherPoolMayBeAddedOnlyOnOtherServers(t *testing.T) {
	migrating(t, config.Redis, "a", "b", func(m *migration) {
		add := func(shards string) error {
			return m.keeper.CheckPools(m.Context(), m.layout, map[string]*topology.Layout{"other": m.Layout("", shards)})
		}
		testenv.Check(m, add("c"))
		wantError(m, add("ac"), "pool other also uses the server of shard a")
	})
}

func TestAWayBackThatFailsIsOnlyAWarning(t *testing.T) {
	migrating(t, config.Redis, "a", "b", func(m *migration) {
		m.refuseWrites(func(shard string, _ topology.Key) bool { return shard == "a" })
		want(m, "warnings", m.survey(migrate.Unused).Warnings, []string{
			"a rollback would fail, since shard b cannot move keys back to shard a: shard a: it refused RESTORE: ERR bad payload",
		})
	})
}

// A hookedStore calls a function whenever a move has taken its first lock.
type hookedStore struct {
	migrate.Store
	onLocked func()
}

func (s hookedStore) Sizes(ctx context.Context, shard *topology.Shard, db int, keys []string) ([]int64, error) {
	s.onLocked()
	return s.Store.Sizes(ctx, shard, db, keys)
}

func TestThePlanInForceLeavesTheTrialOfItsRollbackAlone(t *testing.T) {
	for _, protocol := range []config.Protocol{config.Redis, config.Memcached} {
		migrating(t, protocol, "a", "b", func(m *migration) {
			m.Fill("a", someKey)
			m.begin()
			back := newMigration(m.T, m.World, "b", "a")
			firstMove := sync.OnceFunc(func() { m.move(someKey) })
			back.wrap = func(store migrate.Store) migrate.Store { return hookedStore{store, firstMove} }
			want(m, "warnings", back.survey(migrate.Unknown).Warnings, nil)
			m.wantOn("b", someKey)
		})
	}
}

func TestAProxyThatStartsInMidMoveMayCarryOnOrRollBack(t *testing.T) {
	migrating(t, config.Redis, "a", "b", func(m *migration) {
		keys := numbered(0, "k", 4)
		m.Fill("a", keys...)
		m.begin()
		m.move(keys[:2]...)
		m.stop()
		want(m, "has begun", newMigration(m.T, m.World, "a", "b").survey(migrate.Unknown).HasBegun, true)

		back := newMigration(m.T, m.World, "b", "a")
		back.prepare(migrate.Unknown)
		back.mover.SetClosed(nil)
		back.sweep()
		m.wantOn("a", keys...)
		want(m, "the generation", back.keeper.Record().Generation, 2)
		want(m, "is a rollback", back.keeper.Record().Rollback, true)
	})
}

func TestWithNoRecordOnlyManyKeysThatAreWhereThePlanPutsThemPassForMoved(t *testing.T) {
	migrating(t, config.Redis, "a", "b", func(m *migration) {
		keys := numbered(0, "k", 20)
		m.Fill("b", keys[1:]...)
		_, err := m.check(migrate.Setting{})
		wantError(m, err, "already holds keys")

		m.Fill("b", keys[0])
		want(m, "has begun", m.survey(migrate.Unknown).HasBegun, true)

		m.Fill("a", keys[0])
		_, err = m.check(migrate.Setting{})
		wantError(m, err, "already holds keys")
	})
}

func TestANewShardIsGivenThePoolsLibrariesAndKeepsItsOwn(t *testing.T) {
	migrating(t, config.Redis, "a", "b", func(m *migration) {
		m.setLibrary("a", "pools", "code")
		m.setLibrary("b", "own", "other code")
		want(m, "warnings", m.survey(migrate.Unused).Warnings, []string{`shard b has the function library "own", which the pool's other shards lack`})
		want(m, "libraries", m.libraries("b"), map[string]string{"pools": "code", "own": "other code"})
	})
}

func TestAShardThatReturnsLosesTheLibrariesThatWereDeletedMeanwhile(t *testing.T) {
	migrating(t, config.Redis, "a", "b", func(m *migration) {
		m.keeper.Advance(1, m.layout.Plan().Reversed(), migrate.Stable)
		m.sync()
		m.setLibrary("a", "changed", "new code")
		m.setLibrary("b", "changed", "old code")
		m.setLibrary("b", "deleted", "code")
		_, err := m.keeper.ShareLibraries(m.Context(), m.layout, m.sync())
		testenv.Check(m, err)
		want(m, "libraries", m.libraries("b"), map[string]string{"changed": "new code"})
	})
}
