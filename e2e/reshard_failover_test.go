//go:build unix

package e2e

import (
	"fmt"
	"testing"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

// hasRejoined reports whether a server is a replica that has caught up with its master.
// Sentinels close a server's connections when they change its role, so it makes its own.
func hasRejoined(t *testing.T, server *testenv.Server) bool {
	r := &redialer{t: t, addr: server.Addr}
	role := r.insist("ROLE")
	_ = r.conn.Close()
	return role.At(0).String() == "slave" && role.At(3).String() == "connected"
}

func TestAPlannedFailoverDuringASweepLosesNoKey(t *testing.T) {
	t.Parallel()
	sideBySide(t, map[string]bool{"of the target": true, "of the source": false}, func(t *testing.T, ofTarget bool) {
		r, a := startReplicated(t), testenv.StartRedis(t).Addr
		from, to, sentinel := []string{a}, []string{a, "master m"}, r.setting(t, "")
		if !ofTarget {
			from, to = to, from
		}
		f, keys := startAt(t, from, sentinel), keysThatMove(t, []string{a, r.master.Addr}, 12_000)
		f.awaitMetric(float64(len(from)), "shard_up")
		setEach(f.dial(), keys, "v")
		if !ofTarget {
			awaitReply(t, testenv.Dial(t, r.replica.Addr), "DBSIZE", fmt.Sprint(":", len(keys)))
		}

		f.reload(to, sentinel, migrateFromMasters(from, "keys_per_second: 4000"))
		testenv.Eventually(t, "keys are moving", func() bool { return f.metric("migration_keys_moved_total") > 0 })
		r.failOver(t)
		// Only when it rejoins does the earlier master drop what it alone had.
		awaitSentinels(t, "the earlier master is a replica", func() bool { return hasRejoined(t, r.master) })
		awaitSentinels(t, "every key has moved", func() bool { return f.metric("migration_phase", `phase="done"`) == 1 })
		c := f.dial()
		awaitReply(t, c, "DBSIZE", ":")
		c.Want("DBSIZE", fmt.Sprint(":", len(keys)))
		wantEach(t, c, keys, "v")
		f.awaitWarning(`\bb\b`)
		equal(t, "conflicts", safetyAt(t, f.proxy.AdminAddr().String()).Conflicts, 0)
	})
}

func TestASourceKeepsItsCopyUntilTheTargetsReplicaHasIt(t *testing.T) {
	t.Parallel()
	b := startSaving(t, "--repl-diskless-sync-delay", "0")
	replica := startSaving(t, "--replicaof", "127.0.0.1", portOf(b.Addr))
	testenv.Eventually(t, "the replica follows", func() bool { return hasRejoined(t, replica) })
	dialogue(t, testenv.Dial(t, b.Addr), "PUBLISH c m → :0\nWAIT 1 0 → :1") // its master streams to it only after its first report
	g := startGrowth(t, testenv.StartRedis(t), b, "timeout: 2s")
	g.shards = append(g.shards, replica)
	c, source, target, keys := g.dial(), g.direct(0), g.direct(1), keysThatMove(t, g.two, 200)
	setEach(c, keys, "v")
	g.forward(crawling)
	awaitReply(t, c, "GET "+keys[0], "$1 v")

	resume := g.pause(2)
	var unsent []string // which the replica cannot have
	for _, key := range keys {
		if target.Do("EXISTS", key).String() == "0" {
			unsent = append(unsent, key)
		}
	}
	c.Do(append([]string{"MGET"}, unsent[:50]...)...) // whether it is served or refused, it sets them moving
	wantEach(t, source, unsent, "v")
	g.awaitMetric(1, "migration_paused")
	wantEach(t, source, unsent, "v")

	resume()
	g.forward()
	g.awaitMigration()
	wantEach(t, g.direct(2), keys, "v")
	source.Want("DBSIZE", ":0")
}
