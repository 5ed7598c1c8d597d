package migrate_test

import (
	"testing"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/testenv"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// runScript moves what a script that declares one key needs.
func (m *migration) runScript(declared topology.Key) {
	m.Helper()
	var need topology.Need
	m.layout.NeedGroups(&need, declared.DB, []byte(declared.Name))
	testenv.Check(m, <-m.ask(need))
}

func TestAScriptsGroupMovesWholeAndNoOther(t *testing.T) {
	for name, size := range map[string]int{"a small group": 5, "one of more than a batch": 520} {
		t.Run(name, func(t *testing.T) {
			migrating(t, config.Redis, "a", "b", func(m *migration) {
				group, other := numbered(0, "{g}", size), numbered(0, "{other}", 3)
				m.Fill("a", append(other, group...)...)
				m.begin()
				m.runScript(group[0])
				m.wantOn("b", group...)
				m.wantOn("a", other...)
			})
		})
	}
}

func TestAGroupHasTheKeysThatWereWrittenAfterTheChecks(t *testing.T) {
	migrating(t, config.Redis, "a", "b", func(m *migration) {
		group := numbered(0, "{g}", 4)
		m.Fill("a", group[:2]...)
		m.prepare(migrate.Unused)
		m.Fill("a", group[2:]...)
		m.mover.SetClosed(nil)
		m.runScript(group[0])
		m.wantOn("b", group...)
	})
}

func TestAGroupIsListedAgainWhenItsSourceRestarts(t *testing.T) {
	migrating(t, config.Redis, "a", "b", func(m *migration) {
		group := numbered(0, "{g}", 4)
		m.Fill("a", group...)
		m.a.Save()
		m.a.Delete(group[3]) // so that the checks do not list it
		m.begin()
		m.runScript(topology.Key{Name: "{other}"})
		m.a.Restart(0, 0)
		m.runScript(group[0])
		m.wantOn("b", group...)
	})
}
