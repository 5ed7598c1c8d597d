//go:build unix

package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

func refusalOf(t *testing.T, f *fixture, file string) string {
	t.Helper()
	err := f.reloadFrom(file)
	if err == nil {
		t.Fatal("the plan was accepted")
	}
	return err.Error()
}

func TestAPlanOnServersThatAnotherPoolUsesIsRefused(t *testing.T) {
	t.Parallel()
	for _, host := range []string{"127.0.0.1", "localhost"} {
		otherPool := func(setting, addr string) string {
			return fmt.Sprintf("  q: {listen: '%s', %s, shards: [{name: z, addr: '%s:%s'}]}\n", testenv.FreeAddr(t), setting, host, portOf(addr))
		}
		t.Run("redis as "+host, func(t *testing.T) {
			two, keys := addrsOf(startShards(t, 2)), numberedKeys("k", 300)
			other := otherPool("db: 1", two[0])
			f := startFrom(t, configText(two[:1], "db: 0")+other)
			c := testenv.Dial(t, f.proxy.Addr("q").String())
			setEach(c, keys, "v")
			contains(t, refusalOf(t, f, configText(two, "db: 0", migrateFrom(two[:1]))+other), "also uses")
			wantEach(t, c, keys, "v")
		})
		t.Run("memcached as "+host, func(t *testing.T) {
			two, keys := []string{testenv.StartMemcached(t).Addr, testenv.StartMemcached(t).Addr}, numberedKeys("k", 300)
			other := otherPool(memcached, two[0])
			f := startFrom(t, configText(two[:1], memcached)+other)
			storeItems(t, f.proxy.Addr("q").String(), keys, "v")
			contains(t, refusalOf(t, f, configText(two, memcached, migrateFrom(two[:1]))+other), "also uses")
			equal(t, "the other pool's items", countItems(t, f.proxy.Addr("q").String(), keys), len(keys))
		})
	}
}

// shardStarters start a shard of each protocol, by the pool's setting.
var shardStarters = map[string]func(testing.TB, ...string) *testenv.Server{
	"protocol: redis": testenv.StartRedis, memcached: testenv.StartMemcached,
}

func TestAPlanIsRefusedWhileAnotherProxyWithNoEtcdIsOnTheShards(t *testing.T) {
	t.Parallel()
	sideBySide(t, map[string]string{"redis": "protocol: redis", "memcached": memcached}, func(t *testing.T, protocol string) {
		a, b := shardStarters[protocol](t), shardStarters[protocol](t)
		other := startNode(t, []string{a.Addr}, protocol)
		other.awaitReady(true)
		converse(t, other.addr, "get k\r\n") // which is a command in both protocols
		g := startGrowth(t, a, b, protocol)
		contains(t, refusalOf(t, g.fixture, g.plan()), "another proxy")

		other.Kill()
		testenv.Eventually(t, "the plan is accepted", func() bool { return g.reloadFrom(g.plan()) == nil })
		g.awaitMigration()
	})
}

func TestAMemcachedSourceThatCannotListItsItemsIsRefused(t *testing.T) {
	t.Parallel()
	for name, args := range map[string][]string{"no dumps": {"-X"}, "no crawler": {"-o", "no_lru_crawler"}} {
		t.Run(name, func(t *testing.T) {
			g := startGrowth(t, testenv.StartMemcached(t, args...), testenv.StartMemcached(t), memcached)
			keys := keysThatMove(t, g.two, 20)
			storeItems(t, g.addr, keys, "v")
			refusalOf(t, g.fixture, g.plan())
			g.reload(g.two[:1], memcached)
			equal(t, "items served", countItems(t, g.addr, keys), len(keys))
		})
	}
}

func TestAPlanIsRefusedIfTheSweepWouldLackSomething(t *testing.T) {
	t.Parallel()
	for name, tc := range map[string]struct{ source, target string }{
		"a source that cannot list":       {source: "--user default on nopass ~* &* +@all -scan"},
		"a source that cannot be read":    {source: "--user default on nopass ~* &* +@all -dump"},
		"a target with too few databases": {target: "--databases 4"},
	} {
		t.Run(name, func(t *testing.T) {
			g := startGrowth(t, testenv.StartRedis(t, strings.Fields(tc.source)...), testenv.StartRedis(t, strings.Fields(tc.target)...))
			c, keys := g.dial(), numberedKeys("k", 50)
			c.Want("SELECT 7", "+OK")
			setEach(c, keys, "v")
			refusalOf(t, g.fixture, g.plan())
			wantEach(t, c, keys, "v")
		})
	}
}

func TestAPlanThatCouldNotBeRolledBackRunsWithAWarning(t *testing.T) {
	t.Parallel()
	g := startGrowth(t, testenv.StartRedis(t, strings.Fields("--user default on nopass ~* &* +@all -restore")...), testenv.StartRedis(t))
	keys := keysThatMove(t, g.two, 200)
	setEach(g.dial(), keys, "v")
	g.forward(crawling)
	g.awaitWarning("a rollback would fail")
	g.forward()
	g.awaitMigration()
	wantEach(t, g.direct(1), keys, "v")
}

func TestAShardThatReturnsRunsTheLibrariesThatThePoolHasNow(t *testing.T) {
	t.Parallel()
	for name, finish := range map[string]bool{"after it has left": true, "by a rollback": false} {
		t.Run(name, func(t *testing.T) {
			two := addrsOf(startShards(t, 2))
			f := startAt(t, two)
			c, keys := f.dial(), numberedKeys("k", 200)
			load := func(version string) {
				code := "#!lua name=app\nredis.register_function('version', function() return '" + version + "' end)"
				equal(t, "the library loaded", c.Do("FUNCTION", "LOAD", "REPLACE", code).String(), "app")
			}
			load("first")
			setEach(c, keys, "v")
			if f.reload(two[:1], migrateFrom(two, crawling)); finish {
				f.reload(two[:1], migrateFrom(two))
				f.awaitMigration()
				f.reload(two[:1])
			}
			load("second")
			f.reload(two, migrateFrom(two[:1]))
			f.awaitMigration()
			for _, key := range keys {
				c.Want("FCALL version 1 "+key, "$6 second")
			}
		})
	}
}

func TestTwoMemcachedProxiesThatReloadTogetherAreBothRefused(t *testing.T) {
	t.Parallel()
	a, b := testenv.StartMemcached(t), testenv.StartMemcached(t)
	proxies := []*growth{startGrowth(t, a, b, memcached), startGrowth(t, a, b, memcached)}
	inParallel(t, 2, func(t *testing.T, id int) {
		if id == 1 {
			testenv.Eventually(t, "the first has called the roll", func() bool { return exchange(t, a.Addr, "mg ringproxy:migration:roll") == "HD" })
		}
		contains(t, refusalOf(t, proxies[id].fixture, proxies[id].plan()), "another proxy")
	})
}

func TestAFleetThatCouldNotShutOutAProxyRefusesThePlan(t *testing.T) {
	t.Parallel()
	for _, denied := range []string{"-client|list", "-client|kill"} {
		etcd := testenv.StartEtcd(t, "http")
		two := addrsOf(startShards(t, 2, strings.Fields("--user default on nopass ~* &* +@all "+denied)...))
		section := "etcd: {endpoints: ['" + etcd.Addr + "'], lease: 2s}\n"
		f := startFrom(t, section+configText(two[:1]))
		awaitReply(t, f.dial(), "SET k v", "+OK")
		contains(t, refusalOf(t, f, section+configText(two, migrateFrom(two[:1]))), "NOPERM")
	}
}

func TestRefusedPlansLeaveNoConnections(t *testing.T) {
	t.Parallel()
	g := startGrowth(t, testenv.StartRedis(t), testenv.StartRedis(t))
	target := g.direct(1)
	target.Want("SET leftover v", "+OK")
	for range 5 {
		contains(t, refusalOf(t, g.fixture, g.plan()), "already holds keys")
	}
	testenv.Eventually(t, "only the test is connected", func() bool { return strings.Count(target.Do("CLIENT", "LIST").String(), "\n") == 1 })
}

func TestASourceThatComesBackIsNotClearedWhileAnotherPoolUsesIt(t *testing.T) {
	t.Parallel()
	g := startGrowth(t, startSaving(t), testenv.StartRedis(t))
	g.forward()
	g.awaitMigration()
	testenv.Check(t, g.proxy.Shutdown(t.Context()))
	f := startFrom(t, g.plan()+fmt.Sprintf("  q: {listen: '%s', db: 1, shards: ['%s']}\n", testenv.FreeAddr(t), g.a.Addr))
	c, keys := testenv.Dial(t, f.proxy.Addr("q").String()), numberedKeys("k", 300)
	setEach(c, keys, "v")
	g.direct(0).Want("SAVE", "+OK")
	restartShard(t, g.a, c)
	testenv.Eventually(t, "the log says why", func() bool { return strings.Contains(f.logs.String(), "also uses") })
	wantEach(t, c, keys, "v")
}

func TestAFunctionDumpLacksTheRecord(t *testing.T) {
	t.Parallel()
	g := startGrowth(t, testenv.StartRedis(t), testenv.StartRedis(t))
	c := g.dial()
	equal(t, "the library loaded", c.Do("FUNCTION", "LOAD", "#!lua name=app\nredis.register_function('f', function() return 1 end)").String(), "app")
	before := c.Do("FUNCTION", "DUMP").String()
	g.forward()
	g.awaitMigration()
	g.reload(g.two)
	equal(t, "the dump", c.Do("FUNCTION", "DUMP").String(), before)
	c.Want("FUNCTION DELETE app", "+OK")
	equal(t, "its restore", c.Do("FUNCTION", "RESTORE", before).String(), "OK")
}
