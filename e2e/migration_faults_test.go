//go:build unix

package e2e

import (
	"fmt"
	"strings"
	"syscall"
	"testing"

	"github.com/ringproxy/ringproxy/internal/metrics/export"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

func TestKillingShardsDuringAMigrationLosesNothing(t *testing.T) {
	t.Parallel()
	shards := startDigestible(t, 4)
	three, four := addrsOf(shards[:3]), addrsOf(shards)
	f := startAt(t, three)
	data := newDataset(t, f.addr, shards)
	f.underLoad(t, "SHARD", func() {
		f.reload(four, "timeout: 1s", migrateFrom(three, "keys_per_second: 200"))
		for _, victim := range []int{3, 0, 3} {
			moved := f.metric("migration_keys_moved_total")
			testenv.Eventually(t, "more keys have moved", func() bool {
				return f.metric("migration_keys_moved_total") > moved || f.metric("migration_phase", `phase="done"`) == 1
			})
			shards[victim].Restart()
		}
		f.awaitMigration()
	})
	data.check(t, layoutOf(t, four))
}

func TestAKilledProxyCarriesOnWithTheSameFileOrRollsBack(t *testing.T) {
	t.Parallel()
	shards := startDigestible(t, 4)
	three, four := addrsOf(shards[:3]), addrsOf(shards)
	n := startNode(t, three)
	data := newDataset(t, n.addr, shards)
	equal(t, "errors", loadNodes(t, []*node{n}, func() {
		n.reload(four, migrateFrom(three, "keys_per_second: 300"))
		for range 3 {
			n.awaitSweep(40)
			n.Kill()
			n.restart()
		}
		n.awaitPhase(export.Done)
	}), 0)
	data.check(t, layoutOf(t, four))

	n.reload(three, migrateFrom(four, "keys_per_second: 100"))
	n.awaitSweep(40)
	n.Kill()
	n.write(four, migrateFrom(three))
	n.restart()
	n.awaitPhase(export.Done)
	data.check(t, layoutOf(t, four))
}

// The stopped target restores the key only after the source has given up and kept its copy.
func TestAMoveThatTimesOutLeavesNoCopyToComeBack(t *testing.T) {
	t.Parallel()
	shards := startShards(t, 2)
	two := addrsOf(shards)
	f := startAt(t, two[:1])
	c, keys := f.dial(), keysThatMove(t, two, 500)
	c.Want("MSET "+strings.Join(keys, " 1 ")+" 1", "+OK")
	f.reload(two, "timeout: 1s", migrateFrom(two[:1], crawling))
	c.Want("GET "+keys[0], "$1 1")
	doomed := strings.Join(keys[1:100], " ")
	testenv.Check(t, shards[1].Signal(syscall.SIGSTOP))
	c.Want("DEL "+doomed, "-SHARDDOWN keys cannot be moved now...")
	testenv.Check(t, shards[1].Signal(syscall.SIGCONT))
	awaitReply(t, c, "DEL "+doomed, ":99")
	f.reload(two, migrateFrom(two[:1]))
	f.awaitMigration()
	dialogue(t, c, "EXISTS "+doomed+" → :0\nDBSIZE → :401")
}

func TestAForgottenMigrateFromCanBeGivenLate(t *testing.T) {
	t.Parallel()
	two := addrsOf(startShards(t, 2))
	f := startAt(t, two[:1])
	c, keys := f.dial(), keysThatMove(t, two, 20)
	c.Want("MSET "+strings.Join(keys, " old ")+" old", "+OK")
	f.reload(two)
	c.Want("SET "+keys[0]+" new", "+OK")
	contains(t, fmt.Sprint(f.reloadFrom(configText(two[:1], migrateFrom(two)))), "see Checks")
	f.reload(two, migrateFrom(two[:1]))
	f.awaitMigration()
	dialogue(t, c, "MGET "+keys[0]+" "+keys[1]+" → *2 $3 new $3 old\nDBSIZE → :20")
}

func TestARestartThatDropsMigrateFromTooSoonIsReportedAndCanBeMended(t *testing.T) {
	t.Parallel()
	const alarm = "had not ended"
	two := addrsOf(startShards(t, 2))
	n, keys := startNode(t, two[:1]), keysThatMove(t, two, 200)
	n.dial().Want("MSET "+strings.Join(keys, " 1 ")+" 1", "+OK")
	n.reload(two, migrateFrom(two[:1], "keys_per_second: 10"))
	testenv.Eventually(t, "the time left is about right", func() bool {
		m := n.status().Migration
		return m.Moved > 5 && m.SecondsLeft > 5
	})
	restartWithout := func() {
		n.Kill()
		n.write(two)
		n.restart()
	}
	restartWithout()
	testenv.Eventually(t, "it has noticed", func() bool { return strings.Contains(n.Output(), alarm) })
	contains(t, n.status().Problem, alarm)
	n.reload(two, migrateFrom(two[:1]))
	n.awaitPhase(export.Done)
	restartWithout()
	n.dial().Want("EXISTS "+strings.Join(keys, " "), ":200")
	n.reload(two)
	equal(t, "an alarm after the end", strings.Contains(n.Output(), alarm), false)
}

func TestNoMigrationLetsAnOlderCopyReplaceANewer(t *testing.T) {
	t.Parallel()
	var two []string
	var key string
	begin := func(t *testing.T) *fixture {
		two = addrsOf(startShards(t, 2))
		key = keysThatMove(t, two, 1)[0]
		f := startAt(t, two[:1])
		f.dial().Want("MSET "+strings.Join(keysThatMove(t, two, 99), " old ")+" old", "+OK")
		return f
	}
	restart := func(t *testing.T, f *fixture, shards []string) *fixture {
		testenv.Check(t, f.proxy.Shutdown(t.Context()))
		f = startAt(t, shards)
		f.dial().Want("SET "+key+" new", "+OK")
		return f
	}
	t.Run("a restart with the earlier file", func(t *testing.T) {
		f := begin(t)
		f.reload(two, migrateFrom(two[:1], crawling))
		f.dial().Want("GET "+key, "$3 old")
		f = restart(t, f, two[:1])
		contains(t, fmt.Sprint(f.reloadFrom(configText(two, migrateFrom(two[:1])))), "already holds keys")
		f.reload(two[:1], migrateFrom(two))
		f.awaitMigration()
		dialogue(t, f.dial(), "GET "+key+" → $3 new\nDBSIZE → :99")
	})
	t.Run("a shard that returns with stale keys", func(t *testing.T) {
		f := begin(t)
		f.reload(two, migrateFrom(two[:1]))
		f.awaitMigration()
		f.reload(two[:1], migrateFrom(two))
		f.awaitMigration()
		f = restart(t, f, two[:1])
		testenv.Dial(t, two[1]).Want("SET "+key+" old", "+OK")
		contains(t, fmt.Sprint(f.reloadFrom(configText(two, migrateFrom(two[:1])))), "already holds keys")
		startAt(t, two, migrateFrom(two[:1])).awaitMetric(1, "migration_paused")
	})
	t.Run("there and back without moving", func(t *testing.T) {
		f := begin(t)
		f.reload(two)
		f.dial().Want("SET "+key+" new", "+OK")
		f.reload(two[:1])
		contains(t, fmt.Sprint(f.reloadFrom(configText(two[:1], migrateFrom(two)))), "not the layout in use")
	})
}
