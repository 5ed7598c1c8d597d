//go:build unix

package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/testenv"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// onMasters writes the keys of a new cluster's masters for @1, @2 and @3.
var onMasters = strings.NewReplacer("@1", inFirst, "@2", inSecond, "@3", inThird).Replace

func scanAll(t *testing.T, c *testenv.Conn, args ...string) map[string]bool {
	seen := map[string]bool{}
	for cursor, more := "0", true; more; more = cursor != "0" {
		page := c.Do(append([]string{"SCAN", cursor}, args...)...)
		if page.IsError() {
			t.Fatalf("SCAN %s gives %q", cursor, page)
		}
		for key := range page.At(1).All() {
			seen[key.String()] = true
		}
		cursor = page.At(0).String()
	}
	return seen
}

func TestAClusterLooksLikeOneRedis(t *testing.T) {
	t.Parallel()
	cl := startCluster(t, 0)
	f := cl.front(emulate)
	run := func(name string, test func(t *testing.T, c *testenv.Conn)) {
		t.Run(name, func(t *testing.T) {
			c := testenv.Dial(t, f.addr)
			c.Want("FLUSHALL", "+OK")
			test(t, c)
		})
	}
	run("keys", func(t *testing.T, c *testenv.Conn) {
		contains(t, c.Do("INFO").String(), "cluster_enabled:0", "redis_mode:standalone")
		keys := numberedKeys("k", 500)
		setEach(c, keys, "v")
		wantEach(t, c, keys, "v")
		equal(t, "keys scanned", len(scanAll(t, c)), len(keys))
		dialogue(t, c, `
			DBSIZE → :500
			KEYS k49? → *10 ...
			EXISTS k1 k2 k3 k1 none → :4
			DEL k1 k2 k3 none → :3
			MGET k1 k4 → *2 $-1 $1 v
			SELECT 0 → +OK
			SELECT 1 → -ERR...
			CLUSTER INFO → -ERR This instance has cluster support disabled
			FLUSHDB → +OK
			DBSIZE → :0`)
	})
	run("transactions and scripts", func(t *testing.T, c *testenv.Conn) {
		dialogue(t, c, onMasters(`
			WATCH {t}a → +OK
			MULTI → +OK
			INCR {t}a → +QUEUED
			MSET {t}b 2 {t}c 3 → +QUEUED
			EXEC → *2 :1 +OK
			EVAL return(redis.call('mget',KEYS[1],KEYS[2])) 2 {t}a {t}b → *2 $1 1 $1 2
			EVAL return(1) 2 @1 @3 → -CROSSSHARD...
			WATCH {t}a → +OK`))
		testenv.Dial(t, f.addr).Want("INCR {t}a", ":2")
		dialogue(t, c, "MULTI → +OK\nINCR {t}a → +QUEUED\nEXEC → *-1")
		sha := c.Do("SCRIPT", "LOAD", "return redis.call('incr', KEYS[1])").String()
		dialogue(t, c, onMasters("EVALSHA "+sha+" 1 @1 → :1\nEVALSHA "+sha+" 1 @3 → :1"))
	})
	run("emulation", func(t *testing.T, c *testenv.Conn) {
		dialogue(t, c, onMasters(`
			SADD @1 a b → :2
			SADD @2 b c → :2
			SINTERSTORE @3 @1 @2 → :1
			RENAME @3 b → +OK
			RENAME b @1 → +OK
			SMEMBERS @1 → *1 $1 b
			DBSIZE → :2`))
	})
	run("blocking", func(t *testing.T, c *testenv.Conn) {
		c.Send(onMasters("BLPOP @1 @3 0"))
		f.awaitMetric(1, "blocked_clients")
		testenv.Dial(t, f.addr).Want("RPUSH "+inThird+" x", ":1")
		c.Expect("*2 $3 foo $1 x")
	})
	run("tracking", func(t *testing.T, c *testenv.Conn) {
		dialogue(t, c, onMasters("HELLO 3 → %...\nCLIENT TRACKING on → +OK\nGET @3 → _"))
		testenv.Dial(t, f.addr).Want("SET "+inThird+" 1", "+OK")
		c.Expect(">2 $10 invalidate *1 $3 foo")
	})
	run("each message once", func(t *testing.T, c *testenv.Conn) {
		dialogue(t, c, onMasters("SUBSCRIBE @1 → *3 $9 subscribe ...\nPSUBSCRIBE f* → *3 $10 psubscribe ...\nSSUBSCRIBE @2 → *3 $10 ssubscribe ..."))
		publisher := testenv.Dial(t, f.addr)
		for _, step := range [][2]string{{"PUBLISH @1 a", "*3 $7 message $3 bar $1 a"}, {"PUBLISH @3 b", "*4 $8 pmessage $2 f* $3 foo $1 b"}, {"SPUBLISH @2 c", "*3 $8 smessage $1 c $1 c"}} {
			publisher.Want(onMasters(step[0]), ":1")
			c.Expect(step[1])
		}
		c.Want("PING", "*2 $4 pong $0 ")
	})
	run("the tools", func(t *testing.T, _ *testenv.Conn) {
		file := writeFile(t, cl.config())
		_, out, _ := runBinary(t, "", "locate", "-c", file, inThird)
		contains(t, out, fmt.Sprint(topology.SlotOf([]byte(inThird))), cl.nodes[2].Addr)
		status, out, complaint := runBinary(t, "", "check", "-c", file)
		contains(t, fmt.Sprint(status, complaint, out), "0The configuration is valid", cl.nodes[1].Addr+" (slots 5461-10921)")
		contains(t, f.statusText(), cl.nodes[1].Addr, "5461")
		equal(t, "slots", f.metric("shard_slots"), topology.Slots)
	})
}

func TestASlotThatIsMovingIsFollowed(t *testing.T) {
	t.Parallel()
	cl := startCluster(t, 0)
	f := cl.front()
	c, blocked, watcher := f.dial(), f.dial(), f.dial()
	c.Want("MSET {bar}gone 1 {bar}stays 1", "+OK")
	blocked.Send("BLPOP {bar}list 0")
	reader := f.dial()
	reader.Want("XGROUP CREATE {bar}stream g 0 MKSTREAM", "+OK")
	reader.Send("XREADGROUP GROUP g c BLOCK 0 STREAMS {bar}stream >")
	testenv.Eventually(t, "both wait at the node", func() bool { return infoField(cl.dial(0), "blocked_clients") == "2" })
	watcher.Want("WATCH {bar}gone", "+OK")

	h := cl.open(inFirst, 0, cl.add())
	h.move("{bar}gone", "{bar}stream")
	dialogue(t, c, `
		INCR {bar}gone → :2
		INCR {bar}stays → :2
		INCR {bar}new → :1
		MULTI → +OK
		INCR {bar}gone → +QUEUED
		EXEC → *1 :3
		EVAL return(redis.call('incr',KEYS[1])) 1 {bar}gone → :4
		DBSIZE → :4`)
	dialogue(t, watcher, "MULTI → +OK\nINCR {bar}gone → +QUEUED\nEXEC → *-1")

	// These wait for the slot's keys to be on one node, and keep their order.
	c.Send("MSET {bar}gone 7 {bar}stays 7", "INCR {bar}stays", "RPUSH {bar}list x")
	testenv.Eventually(t, "it is told to try again", func() bool { return f.metric("cluster_redirects_total", `kind="try_again"`) > 0 })
	h.finish()
	c.Expect("+OK", ":8", ":1")
	blocked.Expect("*2 $9 {bar}list $1 x")
	equal(t, "keys scanned", len(scanAll(t, c)), 4)
	c.Want("XADD {bar}stream 1-1 f v", "$3 1-1")
	reader.Expect("*1 *2 $11 {bar}stream ...")
}

func TestAClusterIsReshardedUnderLoad(t *testing.T) {
	t.Parallel()
	cl := startCluster(t, 0)
	f := cl.front()
	data, added := newEveryType(t, f.addr), cl.add()
	counting(t, f.addr, false, func() {
		f.underLoad(t, "", func() {
			cl.reshard(0, added, 700)
			cl.reshard(added, 2, 400)
		})
	})
	data.check(t, f.addr)
	equal(t, "redirects were followed", f.metric("cluster_redirects_total") > 0, true)
	equal(t, "slots of the new master", f.metric("shard_slots", cl.nodes[added].Addr), 300)
}

func TestAClusterOutlivesAMasterThatIsItsOnlySeed(t *testing.T) {
	t.Parallel()
	cl := startCluster(t, 3, "--cluster-node-timeout", "2000")
	f := cl.front()
	data := newEveryType(t, f.addr)
	counting(t, f.addr, true, func() {
		f.underLoad(t, "SHARDLOST", func() {
			cl.kill(0)
			f.dial().Want("SET k{bar} 1", "+OK")
			f.awaitMetric(1, "shard_up", cl.nodes[3].Addr)
		})
	})
	data.check(t, f.addr)
	equal(t, "writes lost in a planned failover", counting(t, f.addr, true, func() {
		equal(t, "the reply", cl.node(4)("CLUSTER", "FAILOVER"), "OK")
		f.awaitMetric(1, "shard_up", cl.nodes[4].Addr)
	}), 0)
}

func TestAClustersReplicasTakeReads(t *testing.T) {
	t.Parallel()
	cl := startCluster(t, 3)
	f := cl.front("replica_reads: true")
	c := f.dial()
	dialogue(t, c, onMasters("SET @1 1 → +OK\nWAIT 1 0 → :1"))
	testenv.Eventually(t, "the replica is read", func() bool {
		c.Want("GET "+inFirst, "$1 1")
		return strings.Contains(cl.node(3)("INFO", "commandstats"), "cmdstat_get:")
	})
	cl.nodes[3].Kill()
	c.Want("GET "+inFirst, "$1 1")
}

func TestAClusterIsReachedWithItsSeedsLogin(t *testing.T) {
	t.Parallel()
	cl := startCluster(t, 0)
	for i := range cl.nodes {
		c := cl.dial(i)
		c.Want("ACL SETUSER app on >secret ~* &* +@all", "+OK")
		c.Want("ACL SETUSER default off", "+OK")
	}
	f := startFrom(t, strings.Replace(cl.config(), cl.nodes[0].Addr, "redis://app:secret@"+cl.nodes[0].Addr, 1))
	dialogue(t, f.dial(), onMasters("MSET @1 1 @2 2 @3 3 → +OK\nDBSIZE → :3"))
	equal(t, "the password is shown", strings.Contains(f.logs.String()+f.statusText(), "secret"), false)
}

func TestAServerOfTheWrongSortIsNamed(t *testing.T) {
	t.Parallel()
	cl := &cluster{t, startShards(t, 1)}
	f := cl.front()
	f.awaitLog("it is not a Redis Cluster node; list it under shards")
	f.dial().Want("GET k", "-SHARDDOWN...")
}

func TestAReloadCannotLoseTheCluster(t *testing.T) {
	t.Parallel()
	cl := startCluster(t, 0)
	f := cl.front()
	c, subscriber := f.dial(), f.dial()
	subscriber.Want("SUBSCRIBE news", "*3 ...")
	seeded := func(seed string) string { return strings.Replace(cl.config(), cl.nodes[0].Addr, seed, 1) }
	contains(t, fmt.Sprint(f.reloadFrom(seeded(testenv.FreeAddr(t)))), "tells its slots: connection refused")
	contains(t, fmt.Sprint(f.reloadFrom(cl.config("replica_reads: true"))), "cannot change without a restart")
	testenv.Check(t, f.reloadFrom(seeded("localhost:"+portOf(cl.nodes[1].Addr))))
	c.Want("PUBLISH news once", ":1")
	subscriber.Expect("*3 $7 message $4 news $4 once")
	subscriber.Want("PING", "*2 $4 pong $0 ")
	equal(t, "it takes that for another Cluster", strings.Contains(f.logs.String(), "left behind"), false)
	testenv.Check(t, f.reloadFrom(startCluster(t, 0).config()))
	f.awaitLog("the keys in use are left behind")
}
