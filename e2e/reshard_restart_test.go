//go:build unix

package e2e

import (
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

// slowLoading takes a millisecond for each key, and answers LOADING meanwhile.
var slowLoading = []string{
	"--key-load-delay", "1000", "--loading-process-events-interval-bytes", "1024", "--rdbcompression", "no", "--enable-debug-command", "yes",
}

// saveBehindExpiredKeys writes a dump that starts with two seconds' worth of expired keys.
// Redis drops those as it loads, so for that long it reports no key in any database.
func saveBehindExpiredKeys(t *testing.T, shard *testenv.Server) {
	c := testenv.Dial(t, shard.Addr)
	c.Want("DEBUG SET-ACTIVE-EXPIRE 0", "+OK")
	equal(t, "padding", c.Do("EVAL", "for i=1,2000 do redis.call('set','pad'..i,ARGV[1],'px',1) end return 1", "0", strings.Repeat("x", 200)).String(), "1")
	c.Want("SAVE", "+OK")
}

func TestASourceThatIsLoadingIsNotTakenForEmpty(t *testing.T) {
	t.Parallel()
	sideBySide(t, map[string]bool{"in a move": false, "in a rollback": true}, func(t *testing.T, rollback bool) {
		g := startGrowth(t, startSaving(t, slowLoading...), startSaving(t, slowLoading...))
		c, keys, source, move := g.dial(), numberedKeys("k", 400), g.a, g.forward
		c.Want("SELECT 1", "+OK")
		setEach(c, keys, "v")
		if rollback {
			g.forward()
			g.awaitMigration()
			source, move = g.b, g.back
		}
		move(crawling)
		saveBehindExpiredKeys(t, source)
		source.Kill()
		move()
		restartShard(t, source, c)
		g.awaitMigration()
		g.reload(map[bool][]string{false: g.two, true: g.two[:1]}[rollback])
		wantEach(t, c, keys, "v")
	})
}

func TestCopiesThatARestartBringsBackNeverReplaceNewerOnes(t *testing.T) {
	t.Parallel()
	for name, tc := range map[string]struct{ finish, rollBack bool }{
		"in a move":                   {},
		"in a rollback":               {rollBack: true},
		"in a rollback after the end": {finish: true, rollBack: true},
	} {
		t.Run(name, func(t *testing.T) {
			g := startGrowth(t, startSaving(t), startSaving(t))
			c, keys := g.dial(), keysThatMove(t, g.two, 200)
			setEach(c, keys, "first")
			g.direct(0).Want("SAVE", "+OK")
			g.forward(crawling)
			setEach(c, keys[:50], "second")
			if tc.finish {
				g.forward()
				g.awaitMigration()
			}
			restartShard(t, g.a, c)
			if tc.rollBack {
				g.back()
			} else {
				g.forward()
			}
			g.awaitMigration()
			wantEach(t, c, keys[:50], "second")
			wantEach(t, c, keys[50:], "first")
			equal(t, "conflicts", g.safety().Conflicts, 0)
		})
	}
}

func TestCopiesThatANewShardsRestartBringsBackLoseWhenTheMoveIsTakenUpAgain(t *testing.T) {
	t.Parallel()
	g := startGrowth(t, startSaving(t), startSaving(t))
	c, keys := g.dial(), keysThatMove(t, g.two, 200)
	setEach(c, keys, "first")
	g.forward(crawling)
	wantEach(t, c, keys[:150], "first")
	g.back(crawling)
	g.direct(1).Want("SAVE", "+OK") // once no more keys can arrive, which the restart would lose
	setEach(c, keys[:50], "second")
	restartShard(t, g.b, c)
	g.forward()
	g.awaitMigration()
	wantEach(t, c, keys[:50], "second")
	wantEach(t, c, keys[50:], "first")
	equal(t, "conflicts", g.safety().Conflicts, 0)
}

// killProxyAndRewindSource does so in mid-move. The first 50 keys have been changed from "first" to
// "second" since the source's dump.
func killProxyAndRewindSource(t *testing.T, a *testenv.Server, two []string) (*node, []string) {
	n, keys := startNode(t, two[:1]), keysThatMove(t, two, 200)
	setEach(n.dial(), keys, "first")
	testenv.Dial(t, a.Addr).Want("SAVE", "+OK")
	n.reload(two, migrateFrom(two[:1], crawling))
	setEach(n.dial(), keys[:50], "second")
	n.Kill()
	a.Restart()
	return n, keys
}

func TestARestartedProxyStillKnowsWhichShardHasRestarted(t *testing.T) {
	t.Parallel()
	a := startSaving(t)
	two := []string{a.Addr, startSaving(t).Addr}
	n, keys := killProxyAndRewindSource(t, a, two)
	n.write(two[:1], migrateFrom(two))
	n.restart()
	n.awaitPhase("done")
	wantEach(t, n.dial(), keys[:50], "second")
	wantEach(t, n.dial(), keys[50:], "first")
	equal(t, "conflicts", safetyAt(t, n.admin).Conflicts, 0)
}

func TestStatusNamesAShardThatRestartsDuringAMove(t *testing.T) {
	t.Parallel()
	shards := startDigestible(t, 2)
	g := startGrowth(t, shards[0], shards[1])
	c, keys := g.dial(), keysThatMove(t, g.two, 200)
	setEach(c, keys, "v")
	g.forward(crawling)
	wantEach(t, c, keys[:50], "v")
	equal(t, "warnings before the restart", strings.Join(g.safety().Migration.Warnings, "\n"), "")
	restartShard(t, g.b, c)
	g.awaitWarning(`\bb\b`)
}

func TestAShardThatIsSilentWhileAProxyStartsStillTellsItOfTheHistory(t *testing.T) {
	t.Parallel()
	a, b := startSaving(t), startSaving(t)
	two := []string{a.Addr, b.Addr}
	n, keys := killProxyAndRewindSource(t, a, two) // and so only b has the record
	resume := freeze(t, b)
	n.write(two, migrateFrom(two[:1]))
	n.restart()
	source := testenv.Dial(t, a.Addr)
	testenv.Eventually(t, "the checks have begun", func() bool {
		return strings.Count(source.Do("CLIENT", "LIST").String(), " cmd=info ") > 1 || strings.Contains(n.Output(), "cannot be moved yet")
	})
	resume()
	n.awaitPhase("done")
	wantEach(t, n.dial(), keys[:50], "second")
	equal(t, "copies kept", countKeptCopies(t, b.Addr), 0)
	contains(t, n.Output(), "may be back")
}

func TestOldCopiesAreClearedBeforeMigrateFromGoes(t *testing.T) {
	t.Parallel()
	g := startGrowth(t, startSaving(t), startSaving(t))
	c, keys := g.dial(), keysThatMove(t, g.two, 200)
	setEach(c, keys, "first")
	g.direct(0).Want("SAVE", "+OK")
	g.forward()
	g.awaitMigration()
	setEach(c, keys, "second")
	restartShard(t, g.a, c)
	g.reload(g.two)
	g.direct(0).Want("DBSIZE", ":0")
	wantEach(t, c, keys, "second")
}
