//go:build unix

package e2e

import (
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/ringproxy/ringproxy/internal/localshard"
	"github.com/ringproxy/ringproxy/internal/redis/handshake"
	"github.com/ringproxy/ringproxy/internal/testenv"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// A fronted is a proxy whose one shard is an address in front of a master and its replica.
type fronted struct {
	*fixture
	wire            *wire
	master, replica *testenv.Server
}

// startFronted gives the proxy no timeout that could mend anything.
func startFronted(t *testing.T, args []string, settings ...string) *fronted {
	master, replica := startPair(t, append(args, "--masteruser", "admin", "--masterauth", "any")...)
	w := startWire(t, master.Addr)
	return &fronted{startAt(t, []string{w.addr}, append(settings, "timeout: 1h")...), w, master, replica}
}

// promote waits for the replica to have everything, and leaves the old master as it is.
func (f *fronted) promote(t *testing.T) {
	dialogue(t, dialAdmin(t, f.master), "PUBLISH sync x → ...\nWAIT 1 0 → :1")
	dialAdmin(t, f.replica).Want("REPLICAOF NO ONE", "+OK")
}

func (f *fronted) demote(t *testing.T) {
	dialAdmin(t, f.master).Want("REPLICAOF 127.0.0.1 "+portOf(f.replica.Addr), "+OK")
}

func (f *fronted) awaitWritesAtReplica(t *testing.T, c *testenv.Conn) {
	t.Helper()
	promoted := dialAdmin(t, f.replica)
	testenv.Eventually(t, "writes reach the new master", func() bool {
		return !c.Do("INCR", "n").IsError() && promoted.Do("EXISTS", "n").String() == "1"
	})
}

var unrestricted = denying("shutdown")

func TestWritesFollowAFailoverBehindAnAddress(t *testing.T) {
	t.Parallel()
	type failover struct {
		args    []string
		setting string
		old     func(*fronted, *testing.T)
	}
	stay := func(*fronted, *testing.T) {}
	hang := func(f *fronted, t *testing.T) { freeze(t, f.master) }
	const byReplies, byLooks = "address_check: 1h", "address_check: 100ms"
	sideBySide(t, map[string]failover{
		"demoted":                         {unrestricted, byReplies, (*fronted).demote},
		"demoted, without @dangerous":     {denying("@dangerous"), byReplies, (*fronted).demote},
		"demoted, and it tells nothing":   {denying("info", "role", "command"), byReplies, (*fronted).demote},
		"demoted, and serves no old data": {append(denying("shutdown"), "--replica-serve-stale-data", "no"), byReplies, (*fronted).demote},
		"killed":                          {unrestricted, byReplies, func(f *fronted, _ *testing.T) { f.master.Kill() }},
		"still a master":                  {unrestricted, byLooks, stay},
		"a master, without @dangerous":    {denying("@dangerous"), byLooks, stay},
		"silent":                          {unrestricted, byLooks, hang},
		"silent, without @dangerous":      {denying("@dangerous"), byLooks, hang},
	}, func(t *testing.T, tc failover) {
		f := startFronted(t, tc.args, tc.setting)
		c, other := f.dial(), f.dial()
		dialogue(t, c, "SET k before → +OK")
		dialogue(t, other, "HELLO 3 → %7 ...\nSELECT 1 → +OK\nSET k one → +OK")
		f.promote(t)
		tc.old(f, t)
		f.wire.pointAt(f.replica.Addr)
		f.awaitWritesAtReplica(t, c)
		c.Want("GET k", "$6 before")
		awaitReply(t, other, "GETSET k two", "$3 one")
		dialogue(t, dialAdmin(t, f.replica), "SELECT 1 → +OK\nGET k → $3 two")
	})
}

func TestWritesResumeWhenTheAddressIsLateToMove(t *testing.T) {
	t.Parallel()
	for _, write := range []string{"SET k v", "EVAL return(redis.call('set',KEYS[1],1)) 1 k"} {
		f := startFronted(t, unrestricted, "address_check: 1h")
		c := f.dial()
		c.Want(write, "+OK")
		f.promote(t)
		f.demote(t)
		c.Want(write, "-READONLY ...")
		f.awaitMetric(1, "shard_is_replica")
		contains(t, f.logs.String(), "shard is a replica")
		f.wire.pointAt(f.replica.Addr)
		awaitReply(t, c, write, "+OK")
		f.awaitMetric(0, "shard_is_replica")
	}
}

func TestWritesFollowANameToItsNewServer(t *testing.T) {
	first := testenv.StartRedis(t)
	second, err := localshard.Redis("127.0.0.2:" + portOf(first.Addr))
	if err != nil {
		t.Skip("127.0.0.2 is not a loopback address here: ", err)
	}
	defer second.Kill()
	var last atomic.Uint32
	last.Store(1)
	mockDNS(t, &last)
	c := startAt(t, []string{"shard.test:" + portOf(first.Addr)}).dial()
	c.Want("SET k first", "+OK")
	last.Store(2)
	awaitReply(t, c, "GET k", "$-1")
}

func TestAFailoverTellsEachClientWhoseStateWasAtTheOldServer(t *testing.T) {
	t.Parallel()
	f := startFronted(t, unrestricted, "address_check: 100ms")
	writer, blocked, subscriber, watcher, tracker := f.dial(), f.dial(), f.dial(), f.dial(), f.dial()
	dialogue(t, writer, "SET k v → +OK\nWAIT 1 0 → :1")
	dialogue(t, subscriber, "SUBSCRIBE news → *3 ...")
	dialogue(t, watcher, "WATCH k → +OK")
	dialogue(t, tracker, "HELLO 3 → %7 ...\nCLIENT TRACKING ON → +OK\nGET k → $1 v")
	dialogue(t, blocked, "BLPOP jobs 0")
	f.awaitBlocked(1)
	f.promote(t)
	writer.Want("SET k lost", "+OK")
	tracker.Expect(">2 $10 invalidate *1 $1 k")
	f.wire.pointAt(f.replica.Addr)

	blocked.Expect("-SHARDLOST no reply from shard 'a' (it has failed over to another server)...")
	subscriber.ExpectClosed()
	tracker.Expect(">2 $10 invalidate _")
	dialogue(t, watcher, "MULTI → +OK\nSET k w → +QUEUED\nEXEC → *-1")
	f.demote(t)
	writer.Want("WAIT 1 0", "-SHARDLOST shard 'a' has restarted or failed over...")
	awaitReply(t, writer, "SET k again", "+OK")
	writer.Want("WAIT 1 0", ":1")
}

func TestShardsThatAreReplicasOnPurposeGoOnWorking(t *testing.T) {
	t.Parallel()
	master, replica := startPair(t)
	second := startSaving(t, "--replicaof", "127.0.0.1", portOf(master.Addr))
	dialogue(t, testenv.Dial(t, master.Addr), "SET k v → +OK\nWAIT 2 0 → :2")
	sideBySide(t, map[string][]string{"one": {replica.Addr}, "several by turns": {replica.Addr, second.Addr}}, func(t *testing.T, targets []string) {
		f := startAt(t, []string{startWire(t, targets...).addr}, "address_check: 100ms", "/workers: 1")
		c, looked := f.dial(), countConnections(t, replica)
		testenv.Eventually(t, "the address has been looked at often", func() bool {
			dialogue(t, c, "GET k → $1 v\nSET k w → -READONLY ...\nGET k → $1 v")
			return looked() > 30
		})
		equal(t, "links dialled", f.metric("shard_dials_total"), 1)
		equal(t, "replicas", f.metric("shard_is_replica"), 1)
		_, status := f.get("/api/status")
		contains(t, strings.ReplaceAll(status, " ", ""), `"replica":true`)
	})
}

func TestAPoolOfReplicasFollowsItsAddressAndFailsNoRead(t *testing.T) {
	t.Parallel()
	master, replica := startPair(t)
	second := startSaving(t, "--replicaof", "127.0.0.1", portOf(master.Addr), "--replica-read-only", "no")
	dialogue(t, testenv.Dial(t, master.Addr), "SET k v → +OK\nWAIT 2 0 → :2")
	testenv.Dial(t, second.Addr).Want("SET only second", "+OK")
	w := startWire(t, replica.Addr)
	f := startAt(t, []string{w.addr}, "address_check: 100ms")
	c := f.dial()
	c.Want("GET only", "$-1")
	during(t, 2, func(t *testing.T, _ int) func(int) {
		c := testenv.Dial(t, f.addr)
		return func(int) { c.Want("GET k", "$1 v") }
	}, func() {
		w.pointAt(second.Addr)
		awaitReply(t, c, "GET only", "$6 second")
	})
}

func TestWaitDoesNotVouchForAWriteThatAnAddressMovedAheadOf(t *testing.T) {
	t.Parallel()
	f := startFronted(t, unrestricted, "/workers: 1")
	f.dial().Want("SET k v", "+OK")
	f.wire.pointAt(f.replica.Addr)
	f.awaitMetric(1, "shard_is_replica")
	c := f.dial()
	dialAdmin(t, f.replica).Want("REPLICAOF 127.0.0.1 1", "+OK")
	c.Want("SET k lost", "+OK")
	dialAdmin(t, f.replica).Want("REPLICAOF NO ONE", "+OK")
	f.awaitWritesAtReplica(t, c)
	c.Want("WAIT 0 0", "-SHARDLOST shard 'a' has restarted or failed over...")
}

// Redis reorders a table of subcommands during the first lookups in it, unless it is saving.
func TestAServerThatDeniesInfoKeepsItsID(t *testing.T) {
	t.Parallel()
	var ids []topology.ServerID
	for range 12 {
		c := testenv.Dial(t, startSaving(t, "--rdb-key-save-delay", "5000000").Addr)
		dialogue(t, c, "SET k v → +OK\nBGSAVE → +Background...")
		id := handshake.ReadID(c.Do(handshake.ListInHashOrder...))
		c.Want("FLUSHALL", "+OK") // which ends the save
		testenv.Eventually(t, "it has stopped saving", func() bool { return infoField(c, "rdb_bgsave_in_progress") == "0" })
		for range 64 {
			c.Want("CLUSTER INFO", "-ERR ...")
		}
		equal(t, "the id", handshake.ReadID(c.Do(handshake.ListInHashOrder...)), id)
		equal(t, "it is another's", id == 0 || slices.Contains(ids, id), false)
		ids = append(ids, id)
	}
}

func TestAScanThatAFailoverInterruptsMissesNothing(t *testing.T) {
	t.Parallel()
	names := numberedKeys("k", 1000)
	scans := map[string]string{
		"SCAN":    "MSET " + strings.Join(names, " 1 ") + " 1",
		"HSCAN h": "HSET h " + strings.Join(names, " 1 ") + " 1",
		"SSCAN s": "SADD s " + strings.Join(names, " "),
		"ZSCAN z": "ZADD z 1 " + strings.Join(names, " 1 "),
	}
	sideBySide(t, map[string][]string{"plain": unrestricted, "without @dangerous": denying("@dangerous")}, func(t *testing.T, args []string) {
		f := startFronted(t, args, "address_check: 100ms")
		c, cursors, seen := f.dial(), map[string]string{}, map[string]map[string]bool{}
		scanUntil := func(scan string, count int) {
			for isStart := true; isStart || cursors[scan] != "0" && len(seen[scan]) < count; isStart = false {
				reply := c.Do(append(strings.Fields(scan), cursors[scan], "MATCH", "k*")...)
				equal(t, testenv.Flat(reply), reply.IsError(), false)
				cursors[scan] = reply.At(0).String()
				for name := range reply.At(1).All() {
					seen[scan][name.String()] = true
				}
			}
		}
		for _, fill := range scans {
			c.Want(fill, "...")
		}
		for scan := range scans {
			cursors[scan], seen[scan] = "0", map[string]bool{"1": true} // which is each value and score
			scanUntil(scan, 500)
		}
		f.promote(t)
		f.wire.pointAt(f.replica.Addr)
		f.awaitWritesAtReplica(t, c)
		for scan := range scans {
			scanUntil(scan, 2000)
			equal(t, "names from "+scan, len(seen[scan])-1, len(names))
		}
	})
}
