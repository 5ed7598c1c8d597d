package migrate_test

import (
	"testing"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

// meet moves someKey to a shard that clients have been using with no migrate_from.
func (m *migration) meet(onSource, onTarget string) {
	m.Helper()
	m.a.Set(someKey, onSource)
	m.b.Set(someKey, onTarget)
	m.prepare(migrate.InUse)
	m.mover.SetClosed(nil)
	m.move(someKey)
}

func TestOfTwoEqualCopiesTheSourcesIsDeleted(t *testing.T) {
	migrating(t, config.Redis, "a", "b", func(m *migration) {
		m.meet("same", "same")
		m.wantOn("b", someKey)
		want(m, "set aside", m.setAside(), nil)
	})
}

func TestOfTwoDifferentCopiesTheOneInUseIsServedAndTheOtherSetAside(t *testing.T) {
	migrating(t, config.Redis, "a", "b", func(m *migration) {
		m.meet("left behind", "in use")
		m.wantOn("b", someKey)
		want(m, "served", m.b.Get(someKey), "in use")
		want(m, "set aside", m.setAside(), []string{"left behind"})
		want(m, "its key", m.conflicts()[0].Key, someKey)
		want(m, "the count", m.keeper.SetAside.Load(), 1)
	})
}

func TestACopyThatATargetsRestartsBringBackLoses(t *testing.T) {
	for name, tc := range map[string]struct {
		restarts int
		setAside []string
	}{
		"one restart proves it older": {1, nil},
		"two prove nothing":           {2, []string{"older"}},
	} {
		t.Run(name, func(t *testing.T) {
			migrating(t, config.Redis, "a", "b", func(m *migration) {
				m.a.Set(someKey, "newer")
				m.begin()
				m.b.Set(someKey, "older")
				m.b.Save()
				for range tc.restarts {
					m.b.Restart(0, 0)
					m.sync()
				}
				m.move(someKey)
				m.wantOn("b", someKey)
				want(m, "served", m.b.Get(someKey), "newer")
				want(m, "set aside", m.setAside(), tc.setAside)
			})
		})
	}
}

func TestTwoDifferentCopiesInACacheAreBothDropped(t *testing.T) {
	migrating(t, config.Memcached, "a", "b", func(m *migration) {
		m.a.Set(someKey, "one")
		m.begin()
		m.b.Set(someKey, "another")
		m.move(someKey)
		m.wantOn("", someKey)
	})
}

func TestRestoreServesAConflictAndASecondRestoreUndoesIt(t *testing.T) {
	migrating(t, config.Redis, "a", "b", func(m *migration) {
		m.meet("old", "new")
		for _, after := range []struct{ served, setAside string }{{"old", "new"}, {"new", "old"}} {
			displaced, err := m.keeper.Restore(m.Context(), m.NewStore(), m.layout, m.conflicts()[0])
			testenv.Check(m, err)
			want(m, "displaced", displaced, true)
			want(m, "served", m.b.Get(someKey), after.served)
			want(m, "set aside", m.setAside(), []string{after.setAside})
		}
	})
}

func TestDropDeletesOnlyTheConflict(t *testing.T) {
	migrating(t, config.Redis, "a", "b", func(m *migration) {
		m.meet("old", "new")
		conflict := m.conflicts()[0]
		testenv.Check(m, migrate.Drop(m.Context(), m.NewStore(), m.layout, conflict))
		want(m, "set aside", m.setAside(), nil)
		_, err := m.keeper.Restore(m.Context(), m.NewStore(), m.layout, conflict)
		wantError(m, err, "it has gone")
		want(m, "served", m.b.Get(someKey), "new")
	})
}

func TestAConflictFollowsItsKeyAndCannotBeRestoredUntilThen(t *testing.T) {
	migrating(t, config.Redis, "a", "b", func(m *migration) {
		m.meet("old", "new")
		m.stop()
		next := newMigration(m.T, m.World, "b", "c")
		next.begin()
		_, err := next.keeper.Restore(m.Context(), m.NewStore(), next.layout, next.conflicts()[0])
		wantError(m, err, "wait until every key has moved")
		next.sweep()
		want(m, "set aside", next.setAside(), []string{"old"})
		want(m, "its shard", next.conflicts()[0].Shard.Name, "c")
	})
}
