//go:build unix

package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

const keptCopies = "ringproxy:migration:conflict:*"

// runConflicts runs ringproxy conflicts, which must succeed, and returns what it prints.
func runConflicts(t *testing.T, file string, args ...string) string {
	t.Helper()
	status, out, complaint := runBinary(t, "", slices.Concat([]string{"conflicts"}, args, []string{"--config", file})...)
	if status != 0 {
		t.Fatalf("conflicts %v: status %d: %s", args, status, complaint)
	}
	return out
}

// listedConflicts returns those of the keys that ringproxy conflicts names.
func listedConflicts(t *testing.T, file string, keys []string) string {
	t.Helper()
	words := strings.Fields(strings.ReplaceAll(runConflicts(t, file), `"`, " "))
	return strings.Join(slices.DeleteFunc(slices.Clone(keys), func(key string) bool { return !slices.Contains(words, key) }), " ")
}

func awaitConflicts(t *testing.T, admin string, want int) {
	t.Helper()
	testenv.Eventually(t, fmt.Sprint("status shows ", want, " conflicts"), func() bool { return safetyAt(t, admin).Conflicts == want })
}

func countKeptCopies(t *testing.T, shard string) int {
	c := testenv.Dial(t, shard)
	c.Want("SELECT 15", "+OK")
	n, _ := c.Do("KEYS", keptCopies).Items()
	return n
}

// plantAhead gives the target its own copies of n keys that the sweep has yet to reach.
func plantAhead(target *testenv.Conn, keys []string, n int, value string) (planted []string) {
	for i := 0; len(planted) < n; i++ {
		if target.Do("SETNX", keys[i], value).String() == "1" {
			planted = append(planted, keys[i])
		}
	}
	return planted
}

func TestOfTwoDifferentCopiesOneIsServedAndOneIsSetAside(t *testing.T) {
	t.Parallel()
	for name, tc := range map[string]struct {
		onSource bool
		value    string
		want     int
	}{
		"a copy on the target":             {value: "planted", want: 1},
		"a copy on the source, once moved": {onSource: true, value: "planted", want: 1},
		"unless the copies are equal":      {value: "real"},
	} {
		t.Run(name, func(t *testing.T) {
			g := startGrowth(t, testenv.StartRedis(t), testenv.StartRedis(t))
			c, keys := g.dial(), keysThatMove(t, g.two, 200)
			setEach(c, keys, "real")
			g.forward(crawling)
			key := keys[0]
			if c.Want("GET "+key, "$4 real"); tc.onSource {
				g.direct(0).Want("SET "+key+" "+tc.value, "+OK")
			} else {
				key = plantAhead(g.direct(1), keys, 1, tc.value)[0]
			}
			g.forward()
			g.awaitMigration()

			equal(t, "copies kept by the owner", countKeptCopies(t, g.b.Addr), tc.want)
			equal(t, "the value served is one of the two", slices.Contains([]string{"real", tc.value}, c.Do("GET", key).String()), true)
			g.direct(0).Want("DBSIZE", ":0")
			awaitConflicts(t, g.proxy.AdminAddr().String(), tc.want)
			g.awaitMetric(float64(tc.want), "migration_conflicts")
			g.awaitMetric(float64(tc.want), "migration_conflicts_total")
		})
	}
}

func TestCopiesSetAsideCanBeListedRestoredAndDropped(t *testing.T) {
	t.Parallel()
	two := addrsOf(startShards(t, 2))
	n, keys := startNode(t, two[:1]), keysThatMove(t, two, 200)
	c, target := n.dial(), testenv.Dial(t, two[1])
	c.Want("SELECT 2", "+OK")
	target.Want("SELECT 2", "+OK")
	setEach(c, keys, "real")
	n.reload(two, migrateFrom(two[:1], crawling))
	c.Want("GET "+keys[0], "$4 real")
	planted := plantAhead(target, keys, 3, "planted")
	n.reload(two, migrateFrom(two[:1]))
	n.awaitPhase("done")
	equal(t, "the keys listed", listedConflicts(t, n.file, keys), strings.Join(planted, " "))
	awaitConflicts(t, n.admin, 3)

	// The copies outlast the plan.
	n.reload(two)
	served := c.Do("GET", planted[0]).String()
	kept := map[string]string{"real": "planted", "planted": "real"}[served]
	runConflicts(t, n.file, "restore", "--db", "2", planted[0])
	wantEach(t, c, planted[:1], kept)
	wantEach(t, c, planted[1:], served)
	equal(t, "the keys listed after a restore", listedConflicts(t, n.file, keys), strings.Join(planted, " "))

	runConflicts(t, n.file, "drop", "--db", "2", planted[1])
	equal(t, "the keys listed after a drop", listedConflicts(t, n.file, keys), planted[0]+" "+planted[2])
	awaitConflicts(t, n.admin, 2)

	runConflicts(t, n.file, "restore", "--all")
	runConflicts(t, n.file, "drop", "--all")
	wantEach(t, c, planted[:2], served)
	wantEach(t, c, planted[2:], kept)
	equal(t, "copies kept", countKeptCopies(t, two[1]), 0)
	awaitConflicts(t, n.admin, 0)
}

func TestADeletedKeyThatARestartBringsBackIsSetAside(t *testing.T) {
	t.Parallel()
	a := startSaving(t)
	two := []string{a.Addr, startSaving(t).Addr}
	n, keys := startNode(t, two[:1]), keysThatMove(t, two, 200)
	c := n.dial()
	setEach(c, keys, "v")
	testenv.Dial(t, a.Addr).Want("SAVE", "+OK")
	n.reload(two, migrateFrom(two[:1], crawling))
	c.Want("DEL "+keys[0]+" "+keys[1], ":2")
	restartShard(t, a, c)
	c.Want("GET "+keys[0], "$-1") // and the sweep meets the other
	n.reload(two, migrateFrom(two[:1]))
	n.awaitPhase("done")
	c.Want("EXISTS "+keys[0]+" "+keys[1], ":0")
	wantEach(t, c, keys[2:], "v")
	equal(t, "the keys listed", listedConflicts(t, n.file, keys), keys[0]+" "+keys[1])

	// Both have one content, and so one id.
	row := strings.Fields(runConflicts(t, n.file, "list", keys[0]))
	id := row[len(row)-3]
	for _, args := range [][]string{{"--id", id}, {keys[0], "none"}} {
		status, _, complaint := runBinary(t, "", append([]string{"conflicts", "drop", "--config", n.file}, args...)...)
		equal(t, "the status", status, 1)
		contains(t, complaint, "nothing was changed")
	}
	runConflicts(t, n.file, "restore", "--id", id, keys[0])
	c.Want("MGET "+keys[0]+" "+keys[1], "*2 $1 v $-1")
	awaitConflicts(t, n.admin, 1)
}

func TestTwoDifferentCopiesOfAMemcachedItemGiveAMiss(t *testing.T) {
	t.Parallel()
	g := startGrowth(t, testenv.StartMemcached(t), testenv.StartMemcached(t), memcached)
	keys := keysThatMove(t, g.two, 200)
	storeItems(t, g.addr, keys, "real")
	g.forward(crawling)
	equal(t, "items found", countItems(t, g.addr, keys[:1]), 1)
	var planted []string
	for i := 0; len(planted) < 2; i++ {
		if exchange(t, g.b.Addr, "add "+keys[i]+" 0 0 7|planted") == "STORED" {
			planted = append(planted, keys[i])
		}
	}
	equal(t, "the one that a client asks for", exchange(t, g.addr, "get "+planted[0]), "END")
	g.forward()
	g.awaitMigration()
	equal(t, "the one that the sweep meets", exchange(t, g.addr, "get "+planted[1]), "END")
	equal(t, "the others", countItems(t, g.addr, keys), len(keys)-len(planted))
}
