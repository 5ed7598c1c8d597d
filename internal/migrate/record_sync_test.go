package migrate_test

import (
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/testenv"
	"github.com/ringproxy/ringproxy/internal/topology"
)

func TestAShardThatHasLostTheRecordIsGivenItAgain(t *testing.T) {
	migrating(t, config.Redis, "a", "b", func(m *migration) {
		m.begin()
		m.b.Restart(0, 0)
		other := newMigration(m.T, m.World, "a", "b")
		other.sync()

		notes, err := m.NewStore().Notes(m.Context(), m.shard("b"))
		testenv.Check(m, err)
		record, err := migrate.ParseRecord(notes[migrate.RecordNote])
		testenv.Check(m, err)
		want(m, "the plan", record.Plan, m.layout.Plan())
		want(m, "the phase", record.Phase, migrate.Moving)
		want(m, "restarted", record.Restarted(), []string{"b"})
		want(m, "the mark", topology.ParseMark(notes[migrate.MarkNote]).Plan, m.layout.Plan())
	})
}

func TestAFleetHeedsOnlyItsOwnRecord(t *testing.T) {
	migrating(t, config.Redis, "a", "b", func(m *migration) {
		m.begin()
		for fleet, generation := range map[string]int64{"": 1, "another": 0} {
			keeper := migrate.NewKeeper(fleet, m.NewStore, m.log)
			testenv.Check(m, migrate.AllAnswered(keeper.Look(m.Context(), m.layout.Shards, time.Second)))
			want(m, "the generation for the fleet "+fleet, keeper.Record().Generation, generation)
		}
	})
}

func TestOneShardIsEnoughToAnswerForTheRecord(t *testing.T) {
	migrating(t, config.Redis, "a", "b", func(m *migration) {
		m.a.Pause(30 * time.Second)
		wantError(m, migrate.AllAnswered(m.sync()), "shard a")
		testenv.Check(m, migrate.AnyAnswered(m.sync()))
		m.b.Pause(30 * time.Second)
		wantError(m, migrate.AnyAnswered(m.sync()), "no shard answers")
	})
}
