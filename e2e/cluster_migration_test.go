//go:build unix

package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

func (c *cluster) asEarlier(more ...string) string {
	return "migrate_from: {" + strings.Join(append(more, c.setting()), ", ") + "}"
}

func (c *cluster) usersKeys(masters ...int) (n int) {
	for _, i := range masters {
		for key := range c.dial(i).Do("KEYS", "*").All() {
			if !strings.HasPrefix(key.String(), "ringproxy:") {
				n++
			}
		}
	}
	return n
}

func TestAClusterBecomesARingAndARingACluster(t *testing.T) {
	t.Parallel()
	cl, shards := startCluster(t, 0), startShards(t, 2)
	ring, f := addrsOf(shards), cl.front()
	data := newEveryType(t, f.addr)
	f.dial().Do("FUNCTION", "LOAD", "#!lua name=mine\nredis.register_function('f', function(keys) return redis.call('incr', keys[1]) end)")
	calls := 0
	step := func(moving, moved string) {
		counting(t, f.addr, false, func() {
			f.underLoad(t, "", func() {
				testenv.Check(t, f.reloadFrom(moving))
				f.awaitMigration()
				testenv.Check(t, f.reloadFrom(moved))
			})
		})
		data.check(t, f.addr)
		f.dial().Do(append([]string{"DEL"}, numberedKeys("k", 180)...)...) // the next history starts with none
		calls++
		f.dial().Want("FCALL f 1 kf", fmt.Sprint(":", calls))
	}
	step(configText(ring, cl.asEarlier(gently)), configText(ring))
	equal(t, "keys left in the Cluster", cl.usersKeys(0, 1, 2), 0)

	c := f.dial()
	dialogue(t, c, "SELECT 3 → +OK\nSET k 1 → +OK")
	contains(t, fmt.Sprint(f.reloadFrom(cl.config(migrateFrom(ring)))), "cannot move keys to shard cluster in database 3")
	c.Want("DEL k", ":1")

	step(cl.config(migrateFrom(ring, gently)), cl.config())
	contains(t, c.Do("GET", "k").String(), "it answered SELECT with")
	f.dial().Want("GET k", "$-1")
	equal(t, "a master was taken to be down", strings.Contains(f.logs.String(), "shard is down"), false)
	for _, addr := range ring {
		testenv.Dial(t, addr).Want("DBSIZE", ":0")
	}
	for i := range cl.nodes {
		cl.dial(i).Want("KEYS ringproxy:*", "*0")
	}
}

func TestAMoveIntoAClusterSurvivesAMastersDeathAndRollsBack(t *testing.T) {
	t.Parallel()
	cl, one := startCluster(t, 3, "--cluster-node-timeout", "2000"), addrsOf(startShards(t, 1))
	f := startAt(t, one)
	data := newEveryType(t, f.addr)
	testenv.Check(t, f.reloadFrom(cl.config(migrateFrom(one, "keys_per_second: 20"))))
	testenv.Eventually(t, "some keys have moved", func() bool { return f.metric("migration_keys_moved_total") > 20 })
	cl.kill(2)
	f.awaitMetric(1, "shard_up", cl.nodes[5].Addr)
	moved := f.metric("migration_keys_moved_total")
	testenv.Eventually(t, "more have", func() bool { return f.metric("migration_keys_moved_total") > moved })
	testenv.Check(t, f.reloadFrom(configText(one, cl.asEarlier())))
	f.awaitMigration()
	data.check(t, f.addr)
	equal(t, "keys left in the Cluster", cl.usersKeys(0, 1, 5), 0)
}

func TestAClusterIsNotTakenForEmptyWhileASlotMoves(t *testing.T) {
	t.Parallel()
	cl, one := startCluster(t, 0), addrsOf(startShards(t, 1))
	f := cl.front()
	keys := numberedKeys("{bar}", 30)
	setEach(f.dial(), keys, "v")
	f.reload(one, cl.asEarlier(crawling))
	h := cl.open(inFirst, 0, 1)
	h.move(keys[:15]...)
	f.reload(one, cl.asEarlier())
	f.awaitMetric(1, "migration_paused")
	h.finish()
	f.awaitMigration()
	wantEach(t, testenv.Dial(t, one[0]), keys, "v")
}

func TestAConflictInAClusterIsListedAndRestored(t *testing.T) {
	t.Parallel()
	cl, one := startCluster(t, 0), addrsOf(startShards(t, 1))
	f := startAt(t, one)
	c, keys := f.dial(), append(numberedKeys("k", 200), "a}{b")
	setEach(c, keys, "source")
	text := cl.config(migrateFrom(one, crawling))
	testenv.Check(t, f.reloadFrom(text))
	c.Want("SET a}{b target", "+OK")
	testenv.Dial(t, one[0]).Want("SET a}{b stray", "+OK")
	testenv.Check(t, f.reloadFrom(cl.config(migrateFrom(one))))
	f.awaitMigration()
	c.Want("GET a}{b", "$6 target")
	file := writeFile(t, cl.config())
	_, out, _ := runBinary(t, "", "conflicts", "-c", file)
	contains(t, out, "a}{b")
	status, out, complaint := runBinary(t, "", "conflicts", "restore", "-c", file, "a}{b")
	equal(t, out+complaint, status, 0)
	c.Want("GET a}{b", "$5 stray")
	equal(t, "keys scanned", len(scanAll(t, c)), len(keys))
}
