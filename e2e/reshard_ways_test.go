//go:build unix

package e2e

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/localshard"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

// A kind is a server that people have.
type kind struct {
	// variable names its binary in the environment, if it is not the usual one.
	variable string
	lacks    string
}

var (
	usualRedis      = kind{}
	likeElastiCache = kind{lacks: "MIGRATE CONFIG DEBUG SYNC PSYNC"}
	likeMemorystore = kind{lacks: likeElastiCache.lacks + " CLIENT COMMAND OBJECT ACL MONITOR"}
	withoutDumps    = kind{lacks: "MIGRATE DUMP RESTORE MEMORY FUNCTION"}
	redis62         = kind{variable: "TEST_REDIS_6_2"}
	redis74         = kind{variable: "TEST_REDIS_7_4"}
	valkey8         = kind{variable: "TEST_VALKEY_8"}
)

func (k kind) binary(t *testing.T) string {
	if k.variable != "" && os.Getenv(k.variable) == "" {
		t.Skipf("%s does not name a binary", k.variable)
	}
	return cmp.Or(os.Getenv(k.variable), "redis-server")
}

func (k kind) start(t *testing.T, args ...string) *testenv.Server {
	for name := range strings.FieldsSeq(k.lacks) {
		args = append(args, "--rename-command", name, "")
	}
	return testenv.StartRedisFrom(t, k.binary(t), args...)
}

func (f *fixture) statusText() string {
	_, out, _ := runBinary(f.t, "", "status", "--admin", f.proxy.AdminAddr().String())
	return out
}

func TestAPoolGrowsAndShrinksOnAnyServers(t *testing.T) {
	t.Parallel()
	const dumped = "DUMP and RESTORE"
	type pair struct {
		a, b        kind
		there, back string
	}
	aFewAtATime(t, map[string]pair{
		"with every command":   {usualRedis, usualRedis, "MIGRATE", "MIGRATE"},
		"like ElastiCache":     {likeElastiCache, likeElastiCache, dumped, dumped},
		"like Memorystore":     {likeMemorystore, likeMemorystore, dumped, dumped},
		"without dumps":        {usualRedis, withoutDumps, "type", "type"},
		"Redis 6.2":            {redis62, redis62, "MIGRATE", "MIGRATE"},
		"Redis 7.4 to 6.2":     {redis74, redis62, "type", "MIGRATE"},
		"Redis 7.4 to Valkey":  {redis74, valkey8, "type", "MIGRATE"},
		"Valkey to the oldest": {valkey8, kind{redis62.variable, likeMemorystore.lacks}, "type", dumped},
	}, func(t *testing.T, p pair) {
		g := startGrowth(t, p.a.start(t), p.b.start(t))
		data := newEveryType(t, g.addr)
		step := func(change func(...string), way, pair string) {
			counting(t, g.addr, false, func() {
				change(gently)
				contains(t, g.statusText(), "by "+way+": "+pair)
				g.awaitMigration()
			})
			data.check(t, g.addr)
			equal(t, "conflicts", g.safety().Conflicts, 0)
		}
		step(g.forward, p.there, "a to b")
		contains(t, strings.ReplaceAll(g.logs.String(), `"`, ""), "from=a to=b by="+p.there)
		moved, _ := g.direct(1).Do("DBSIZE").Int()
		equal(t, "b has its share", moved > int64(len(data)/3), true)
		step(g.back, p.back, "b to a")
		g.direct(1).Want("DBSIZE", ":0")
		for shard := range g.shards {
			dialogue(t, g.direct(shard), "SELECT 15 → +OK\nKEYS *staged* → *0")
		}
	})
}

func TestLargeValuesGoByMigrateUntilThatFails(t *testing.T) {
	t.Parallel()
	args := []string{"--requirepass", "shared"}
	a, b := testenv.StartRedis(t, args...), testenv.StartRedis(t, args...)
	two := []string{"redis://:shared@" + a.Addr, "redis://:shared@" + b.Addr}
	f := startAt(t, two[:1])
	c, source, keys, value := f.dial(), testenv.Dial(t, a.Addr), keysThatMove(t, two, 40), strings.Repeat("v", 100_000)
	setEach(c, keys, value)
	f.reload(two, migrateFrom(two[:1], crawling))
	dialogue(t, source, "AUTH shared → +OK\nCONFIG RESETSTAT → +OK")
	wantEach(t, c, keys[:20], value)
	stats := source.Do("INFO", "commandstats").String()
	equal(t, "MIGRATE has been used, and DUMP", fmt.Sprint(strings.Contains(stats, "cmdstat_migrate"), strings.Contains(stats, "cmdstat_dump")), "true false")
	source.Want("ACL SETUSER default -migrate", "+OK")
	wantEach(t, c, keys, value)
	contains(t, f.statusText(), "by DUMP and RESTORE: a to b")
	equal(t, "the log has the password", strings.Contains(f.logs.String(), "shared"), false)
}

func TestFieldsKeepTheirLifetimesOrAreRefusedByName(t *testing.T) {
	t.Parallel()
	fill := func(t *testing.T, g *growth) (*testenv.Conn, string) {
		c, key := g.dial(), keysThatMove(t, g.two, 1)[0]
		dialogue(t, c, strings.ReplaceAll("HSET K f 1 g 2 → :2\nHPEXPIREAT K 4102444800123 FIELDS 1 f → *1 :1", "K", key))
		return c, key
	}
	t.Run("kept", func(t *testing.T) {
		g := startGrowth(t, redis74.start(t), kind{redis74.variable, withoutDumps.lacks}.start(t))
		c, key := fill(t, g)
		g.forward()
		g.awaitMigration()
		c.Want("HPEXPIRETIME "+key+" FIELDS 2 f g", "*2 :4102444800123 :-1")
	})
	t.Run("all past", func(t *testing.T) {
		g := startGrowth(t, redis74.start(t, "--enable-debug-command", "yes"), withoutDumps.start(t))
		c, key := fill(t, g)
		g.direct(0).Want("DEBUG SET-ACTIVE-EXPIRE 0", "+OK")
		c.Want("HPEXPIRE "+key+" 1 FIELDS 2 f g", "*2 :1 :1")
		g.forward()
		g.awaitMigration()
		c.Want("HGET "+key+" f", "$-1")
	})
	t.Run("refused", func(t *testing.T) {
		g := startGrowth(t, redis74.start(t), valkey8.start(t))
		_, key := fill(t, g)
		g.forward()
		testenv.Eventually(t, "the key is stuck", func() bool { return len(g.safety().Migration.StuckKeys) == 1 })
		contains(t, g.statusText(), key, "cannot hold the lifetimes of a hash's fields")
		g.direct(0).Want("HPERSIST "+key+" FIELDS 1 f", "*1 :1")
		g.awaitMigration()
		g.direct(1).Want("HLEN "+key, ":2")
	})
}

func TestLibrariesThatATargetCannotHoldAreRefusedByName(t *testing.T) {
	t.Parallel()
	g := startGrowth(t, usualRedis.start(t), withoutDumps.start(t))
	equal(t, "the library", g.dial().Do("FUNCTION", "LOAD", "#!lua name=mine\nredis.register_function('f', function() end)").String(), "mine")
	contains(t, fmt.Sprint(g.reloadFrom(g.plan())), `shard b: it cannot hold the function library "mine"`)
}

func TestEmulationWorksBetweenUnlikeVersions(t *testing.T) {
	t.Parallel()
	sideBySide(t, map[string]kind{"the usual Redis": usualRedis, "Redis 6.2": redis62, "Valkey": valkey8}, func(t *testing.T, older kind) {
		f := startOn(t, []*testenv.Server{redis74.start(t), older.start(t), older.start(t)}, emulate)
		c := f.dial()
		dialogue(t, c, `
			ZADD @a 0.5 x 2 y → :2
			ZADD @b 1 y → :1
			ZUNIONSTORE @c 2 @a @b → :2
			ZRANGE @c 0 -1 WITHSCORES → *4 $1 x $3 0.5 $1 y $1 3
			EXPIRE @a 1000 → :1
			RENAME @a @b → +OK
			EXISTS @a → :0
			ZSCORE @b x → $3 0.5
			PERSIST @b → :1
			RENAME @b @a → +OK
			SET @b text → +OK
			ZUNIONSTORE @b 2 @a @b → -WRONGTYPE...`)
		for shard := range f.shards {
			f.direct(shard).Want("DBSIZE", ":1")
		}
	})
}

func TestAFleetGrowsOnServersWithoutClient(t *testing.T) {
	t.Parallel()
	_, etcd := startEtcd(t)
	two := []string{likeMemorystore.start(t).Addr, likeMemorystore.start(t).Addr}
	nodes := startFleet(t, 2, two[:1], etcd)
	keys := numberedKeys("key", 100)
	setEach(nodes[0].dial(), keys, "v")
	counting(t, nodes[1].addr, false, func() {
		for _, n := range nodes {
			n.reload(two, migrateFrom(two[:1]))
		}
		nodes[0].awaitPhase("done")
	})
	wantEach(t, nodes[1].dial(), keys, "v")
	contains(t, strings.Join(nodes[0].status().Migration.Warnings, " "), "shard a has no CLIENT KILL")
}

func TestScanWorksOnKvrocks(t *testing.T) {
	t.Parallel()
	binary := kind{variable: "TEST_KVROCKS"}.binary(t)
	addrs := []string{testenv.FreeAddr(t), testenv.FreeAddr(t)}
	for _, addr := range addrs {
		server, err := localshard.Start(exec.CommandContext(t.Context(), binary, "--bind", "127.0.0.1", "--port", portOf(addr), "--dir", t.TempDir()), localshard.Listening(addr))
		testenv.Check(t, err)
		t.Cleanup(server.Kill)
	}
	c, keys := startAt(t, addrs).dial(), numberedKeys("k", 2000)
	setEach(c, keys, "v")
	equal(t, "keys scanned", len(scanAll(t, c, "COUNT", "37")), len(keys))
}

func TestARestoreThatIsRefusedLeavesTheKeyAsItWas(t *testing.T) {
	t.Parallel()
	sideBySide(t, map[string]string{"MOVE": "move", "RENAME": "rename"}, func(t *testing.T, command string) {
		shard := testenv.StartRedis(t)
		c := testenv.Dial(t, shard.Addr)
		dialogue(t, c, "SET k served → +OK\nSELECT 15 → +OK\nSET ringproxy:migration:conflict:0:1:k aside → +OK\nACL SETUSER default -"+command+" → +OK")
		status, _, _ := runBinary(t, "", "conflicts", "restore", "-c", writeFile(t, configText([]string{shard.Addr})), "k")
		equal(t, "the exit status", status, 1)
		dialogue(t, c, "GET ringproxy:migration:conflict:0:1:k → $5 aside\nSELECT 0 → +OK\nGET k → $6 served\nDBSIZE → :1")
	})
}

func TestTwoCopiesThatCannotBeReadByTypeAreComparedAsDumps(t *testing.T) {
	t.Parallel()
	g := startGrowth(t, testenv.StartRedis(t), testenv.StartRedis(t))
	keys := keysThatMove(t, g.two, 300)
	setEach(g.dial(), keys[1:], "v")
	g.forward(crawling)
	for shard := range g.shards {
		g.direct(shard).Want("XADD "+keys[0]+" 1-1"+strings.Repeat(" f v", 4500), "$3 1-1")
	}
	g.forward()
	g.awaitMigration()
	g.direct(0).Want("DBSIZE", ":0")
	equal(t, "copies set aside", g.metric("migration_conflicts_total"), 0)
}

func TestAStreamKeepsItsSettingsOnANewerServer(t *testing.T) {
	t.Parallel()
	g := startGrowth(t, usualRedis.start(t), withoutDumps.start(t))
	c, key := g.dial(), keysThatMove(t, g.two, 1)[0]
	c.Want("XADD "+key+" 1-1 f v", "$3 1-1")
	if g.direct(0).Do("XCFGSET", key, "IDMP-DURATION", "5000").IsError() {
		t.Skip("this server's streams have none")
	}
	g.forward()
	g.awaitMigration()
	equal(t, "the setting", g.direct(1).Do("XINFO", "STREAM", key).Get("idmp-duration").String(), "5000")
}
