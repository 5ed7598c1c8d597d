package migrate_test

import (
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/simulation"
	"github.com/ringproxy/ringproxy/internal/testenv"
	"github.com/ringproxy/ringproxy/internal/topology"
)

func TestASweepLeavesEachKeyOfEachDatabaseOnItsOwnerAlone(t *testing.T) {
	migrating(t, config.Redis, "ab", "abc", func(m *migration) {
		keys := append(numbered(0, "k", 40), numbered(3, "k", 20)...)
		m.Fill("ab", keys...)
		m.begin()
		m.sweep()
		var moved int64
		for _, k := range keys {
			if m.wantOn(m.layout.Owner(k.DB, []byte(k.Name)).Name, k); m.Holders(k) == "c" {
				moved++
			}
		}
		p := m.meter.Read()
		want(m, "some keys stay and some move", 0 < moved && moved < 60, true)
		want(m, "scanned, total and moved", []int64{p.Scanned, p.Total, p.Moved}, []int64{60, 60, moved})
	})
}

func TestASweepKeepsToItsRate(t *testing.T) {
	migrating(t, config.Memcached, "a", "b", func(m *migration) {
		keys := numbered(0, "k", 4*simulation.KeysPerSecond)
		m.Fill("a", keys...)
		m.begin()
		began := time.Now()
		m.sweep()
		want(m, "its time", time.Since(began).Round(time.Second), 4*time.Second)
		m.wantOn("b", keys...)
	})
}

func TestATargetThatIsDownPausesTheSweep(t *testing.T) {
	migrating(t, config.Redis, "a", "b", func(m *migration) {
		m.Fill("a", someKey)
		m.begin()
		m.b.Restart(10*time.Second, 0)
		swept := m.startSweep()
		m.staysPending("the sweep", swept, 9*time.Second)
		want(m, "the problem", m.meter.Read().Problem, "shard b: connection reset by peer")
		m.wantOn("a", someKey)

		testenv.Check(m, <-swept)
		want(m, "the problem afterwards", m.meter.Read().Problem, "")
		m.wantOn("b", someKey)
	})
}

func TestASourceThatIsLoadingIsNotTakenForEmpty(t *testing.T) {
	migrating(t, config.Redis, "a", "b", func(m *migration) {
		keys := numbered(1, "k", 3) // a database that is loaded late
		m.Fill("a", keys...)
		m.a.Save()
		m.begin()
		m.a.Restart(0, 10*time.Second)
		swept := m.startSweep()
		m.staysPending("the sweep", swept, 9*time.Second)
		testenv.Check(m, <-swept)
		m.wantOn("b", keys...)
	})
}

func TestAStuckKeyIsNamedAndHoldsUpNoOther(t *testing.T) {
	migrating(t, config.Redis, "a", "b", func(m *migration) {
		keys := numbered(0, "k", 9)
		stuck, others := keys[4], slices.Concat(keys[:4], keys[5:])
		var isMended atomic.Bool
		m.refuseWrites(func(_ string, k topology.Key) bool { return k == stuck && !isMended.Load() })
		m.Fill("a", keys...)
		m.begin()
		wantError(m, <-m.startMove(keys[2:7]...), "the key 'k4' cannot be moved")
		m.wantOn("b", keys[2], keys[3], keys[5], keys[6])

		swept := m.startSweep()
		m.staysPending("the sweep", swept, 10*time.Second)
		m.wantOn("b", others...)
		m.wantOn("a", stuck)
		p := m.meter.Read()
		want(m, "the stuck keys", p.StuckKeys, []migrate.StuckKey{{Key: "k4", Shard: "a", Problem: "shard b: it refused RESTORE: ERR bad payload"}})
		want(m, "the problem names it", strings.Contains(p.Problem, "'k4'"), true)

		isMended.Store(true)
		testenv.Check(m, <-swept)
		m.wantOn("b", stuck)
		want(m, "stuck afterwards", m.meter.Read().Stuck, 0)
	})
}

func TestASourceThatRestartsAfterItsLastPassIsSweptAgain(t *testing.T) {
	migrating(t, config.Redis, "a", "b", func(m *migration) {
		changed, deleted := topology.Key{Name: "changed"}, topology.Key{Name: "deleted"}
		m.Fill("a", changed, deleted)
		m.a.Save()
		m.begin()
		m.sweep()
		want(m, "to sweep again", m.mover.Relapsed(m.sync()), nil)
		m.b.Set(changed, "newer")
		m.b.Delete(deleted)

		m.a.Restart(0, 0)
		again := m.mover.Relapsed(m.sync())
		want(m, "to sweep again after a restart", again, []*topology.Shard{m.shard("a")})
		want(m, "restarted", m.keeper.Record().Restarted(), []string{"a"})
		testenv.Check(m, m.mover.Tidy(m.Context(), again, m.log))
		m.wantOn("b", changed)
		m.wantOn("", deleted)
		want(m, "the value", m.b.Get(changed), "newer")
		want(m, "set aside", m.setAside(), []string{"deleted"})
		want(m, "to sweep again in the end", m.mover.Relapsed(m.sync()), nil)
	})
}

func TestADeletedKeyThatARestartBringsBackIsSetAsideBeforeARollback(t *testing.T) {
	migrating(t, config.Redis, "a", "b", func(m *migration) {
		unused := topology.Key{Name: "unused"}
		m.Fill("a", someKey, unused)
		m.a.Save()
		m.begin()
		m.move(someKey)
		m.b.Delete(someKey)
		m.a.Restart(0, 0)
		testenv.Check(m, m.mover.Recall(m.Context()))
		m.wantOn("", someKey)
		m.wantOn("a", unused)
		want(m, "set aside", m.setAside(), []string{"k"})
	})
}
