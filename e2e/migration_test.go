//go:build unix

package e2e

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/internal/metrics/export"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

const (
	gently   = "keys_per_second: 1000"
	crawling = "keys_per_second: 1"
)

func (f *fixture) awaitMigration() {
	f.t.Helper()
	f.awaitMetric(1, "migration_phase", `phase="done"`)
}

// underLoad checks that the clients' history during an event is linearizable.
func (f *fixture) underLoad(t *testing.T, allowed string, event func()) {
	h := &history{began: time.Now()}
	during(t, 6, func(t *testing.T, id int) func(int) {
		c, random := testenv.Dial(t, f.addr), rand.New(rand.NewPCG(1, uint64(id)))
		return func(i int) { h.round(t, c, random, id, i, allowed); time.Sleep(time.Millisecond) }
	}, event)
	h.check(t)
}

// keysThatMove returns keys whose owner changes when the last of the shards is added.
func keysThatMove(t *testing.T, addrs []string, n int) (keys []string) {
	for i, layout := 0, layoutOf(t, addrs); len(keys) < n; i++ {
		if key := fmt.Sprint("m", i); layout.Locate(0, []byte(key)) == len(addrs)-1 {
			keys = append(keys, key)
		}
	}
	return keys
}

func TestMigrationsEndWithEveryKeyOnItsOwner(t *testing.T) {
	for name, tc := range map[string]struct {
		from, to     int
		before, then string
	}{
		"3 to 4":         {from: 3, to: 4},
		"4 to 3":         {from: 4, to: 3},
		"1 to 3":         {from: 1, to: 3},
		"ketama to ring": {from: 3, to: 3, before: "ring: {distribution: ketama}"},
		"pins":           {from: 3, to: 3, before: "pins: []", then: "pins: [{db: 3, shard: b}, {prefix: d1, shard: c}]"},
	} {
		t.Run(name, func(t *testing.T) {
			shards := startDigestible(t, 4)
			from, to := addrsOf(shards[:tc.from]), addrsOf(shards[:tc.to])
			n := startNode(t, from, tc.before)
			n.settings = n.settings[1:]
			data := newDataset(t, n.addr, shards)
			equal(t, "errors", loadNodes(t, []*node{n}, func() {
				n.reload(to, tc.then, migrateFrom(from, slices.DeleteFunc([]string{gently, tc.before}, func(s string) bool { return s == "" })...))
				n.awaitPhase(export.Done)
				n.reload(to, tc.then)
			}), 0)
			data.check(t, layoutOf(t, to, tc.then))
			contains(t, n.Output(), "migrate_from can go")
			testenv.Dial(t, shards[0].Addr).Want("FUNCTION LIST LIBRARYNAME ringproxy_migration", "*0")
			n.dial().Want("FUNCTION LIST", "*0")
		})
	}
}

func TestSwappingTheLayoutsRollsBackAndNothingElseMayInterrupt(t *testing.T) {
	t.Parallel()
	shards := startDigestible(t, 4)
	three, four := addrsOf(shards[:3]), addrsOf(shards)
	f := startAt(t, three)
	data := newDataset(t, f.addr, shards)
	f.underLoad(t, "", func() {
		f.reload(four, migrateFrom(three, "keys_per_second: 50"))
		testenv.Eventually(t, "some keys have moved", func() bool { return f.metric("migration_keys_moved_total") > 60 })
		for _, text := range []string{configText(three), configText(four), configText(four[1:], migrateFrom(four[1:3]))} {
			contains(t, fmt.Sprint(f.reloadFrom(text)), "would abandon some")
		}
		f.reload(four, migrateFrom(three, crawling))
		f.reload(three, migrateFrom(four, gently))
		f.awaitMigration()
	})
	data.check(t, layoutOf(t, three))
}

func TestEveryKindOfCommandFindsAKeyThatHasNotMovedYet(t *testing.T) {
	t.Parallel()
	shards := startShards(t, 4)
	three, four := addrsOf(shards[:3]), addrsOf(shards)
	f := startAt(t, three, emulate)
	f.shards = shards
	c, blocked, watcher, tracker := f.dial(), f.dial(), f.dial(), f.dial()
	k := keysThatMove(t, four, 300)
	for _, key := range k[1:] {
		c.Want("SET "+key+" 1", "+OK")
	}
	// named gives each use of a letter its own key.
	named := strings.NewReplacer("$l", k[0], "$a", k[1], "$b", k[2], "$c", k[3], "$d", k[4], "$e", k[5], "$f", k[6], "$g", k[7], "$h", k[8], "$i", k[9]).Replace
	blocked.Send(named("BLPOP $l 0"))
	f.awaitMetric(1, "blocked_clients")
	watcher.Want(named("WATCH $a"), "+OK")
	dialogue(t, tracker, named("HELLO 3 → %...\nCLIENT TRACKING on → +OK\nGET $b → $1 1"))

	f.reload(four, emulate, migrateFrom(three, crawling))
	tracker.Expect(">2 $10 invalidate _")
	// Its earlier owner sees the move as a change, and that push can come on either side.
	tracker.Send(named("GET $b"))
	contains(t, testenv.Flat(tracker.Reply())+testenv.Flat(tracker.Reply()), "$1 1", "invalidate")
	tracker.Want(named("GET $b"), "$1 1")
	dialogue(t, c, named(`
		RPUSH $l job → :1
		INCR $a → :2
		INCR $b → :2
		MGET $c $d → *2 $1 1 $1 1
		DEL $e → :1
		GET $e → $-1
		MULTI → +OK
		INCR $f → +QUEUED
		EXEC → *1 :2
		EVAL return(redis.call('incr',KEYS[1])) 1 $g → :2
		SETNX $h 5 → :0
		RENAME $i @a → +OK
		GET @a → $1 1
		FUNCTION FLUSH → -ERR ringproxy does not run...
		DBSIZE → :298`))
	blocked.Expect(named("*2 $" + fmt.Sprint(len(k[0])) + " $l $3 job"))
	tracker.Expect(named(">2 $10 invalidate *1 $" + fmt.Sprint(len(k[2])) + " $b"))
	dialogue(t, watcher, "MULTI → +OK\nEXEC → *-1")

	// Each page of the scan is followed by moves of keys that it may not have reached.
	seen, rest := map[string]bool{}, k[10:]
	for cursor, first := "0", true; first || cursor != "0"; first = false {
		page := c.Do("SCAN", cursor, "COUNT", "20")
		for key := range page.At(1).All() {
			seen[key.String()] = true
		}
		for i := 0; i < 8 && len(rest) > 100; i, rest = i+1, rest[1:] {
			c.Want("GET "+rest[0], "$1 1")
		}
		cursor = page.At(0).String()
	}
	for _, key := range k[10:] {
		equal(t, "SCAN gave "+key, seen[key], true)
	}

	f.reload(four, emulate, migrateFrom(three, "keys_per_second: 300"))
	c.Want("FLUSHDB", "+OK")
	f.awaitMigration()
	c.Want("DBSIZE", ":0")
}

func TestAMigrationThatWouldGoWrongIsRefused(t *testing.T) {
	t.Parallel()
	shards := startShards(t, 2)
	two := addrsOf(shards)
	f := startOn(t, shards)
	refused := func(to, from []string, want string) {
		t.Helper()
		contains(t, fmt.Sprint(f.reloadFrom(configText(to, migrateFrom(from)))), want)
	}
	adding := func(addr string) []string { return append(slices.Clone(two), addr) }
	used := testenv.StartRedis(t)
	dialogue(t, testenv.Dial(t, used.Addr), "SELECT 7 → +OK\nSET old 1 → +OK")
	refused(adding(used.Addr), two, "shard c: it is new to the pool and already holds keys")
	refused(adding("localhost:"+portOf(two[0])), two, "shards a and c are one server")
	refused(adding(testenv.FreeAddr(t)), two, "shard c: connection refused")
	refused(adding(testenv.StartRedis(t, "--rename-command", "EVAL", "").Addr), two, "shard c: it answered EVAL with: ERR unknown command")
	refused(adding(used.Addr), two[:1], "migrate_from is not the layout in use")
	refused(two, two, "places every key as the pool does")
	refused([]string{two[0], used.Addr}, two, "the same name and the same server, or neither")

	f.reload(two[:1])
	refused([]string{"", two[1]}, two, "not the layout in use, whose shards are a;")
	status, _, complaint := runBinary(t, "", "status", "--wait", "--admin", f.proxy.AdminAddr().String())
	contains(t, fmt.Sprint(status, complaint), "1the last reload was refused: pool p: migrate_from is not")

	lame := []string{testenv.StartRedis(t, "--rename-command", "PTTL", "").Addr}
	f.reload(lame)
	refused(append(lame, "redis://"+testenv.StartRedis(t).Addr), lame, "unknown command 'PTTL'")
}

func TestAMigrationThatCouldNotBeginAtTheStartIsNotBegunByAReload(t *testing.T) {
	t.Parallel()
	two := addrsOf(startShards(t, 2))
	key := keysThatMove(t, two, 1)[0]
	testenv.Dial(t, two[0]).Want("SET "+key+" real", "+OK")
	testenv.Dial(t, two[1]).Want("SET "+key+" left", "+OK")
	f := startAt(t, two, migrateFrom(two[:1]))
	f.awaitLog("already holds keys")
	f.awaitMetric(1, "migration_paused")
	f.dial().Want("GET "+key, "-SHARDDOWN keys cannot be moved now...")
	contains(t, fmt.Sprint(f.reloadFrom(configText(two, migrateFrom(two[:1])))), "already holds keys")
	contains(t, fmt.Sprint(f.reloadFrom(configText(two[:1], migrateFrom(two)))), "not the layout in use")
	f.reload(two[:1])
	f.dial().Want("GET "+key, "$4 real")
}

func TestAFullShardCanBeRelievedAndAFullTargetLeft(t *testing.T) {
	t.Parallel()
	two := addrsOf(startShards(t, 2))
	f := startAt(t, two[:1])
	c, source, target, keys := f.dial(), testenv.Dial(t, two[0]), testenv.Dial(t, two[1]), keysThatMove(t, two, 50)
	for _, key := range keys {
		c.Want("SET "+key+" 1", "+OK")
	}
	source.Want("CONFIG SET maxmemory 1", "+OK")
	f.reload(two, migrateFrom(two[:1], crawling))
	c.Want("GET "+keys[0], "$1 1")
	source.Want("CONFIG SET maxmemory 0", "+OK")
	target.Want("CONFIG SET maxmemory 1", "+OK")
	f.reload(two[:1], migrateFrom(two))
	f.awaitMigration()
	source.Want("DBSIZE", ":50")
}

func TestAFullTargetPausesTheSweep(t *testing.T) {
	t.Parallel()
	shards := startShards(t, 2)
	two := addrsOf(shards)
	f := startAt(t, two[:1])
	c, target, keys := f.dial(), testenv.Dial(t, two[1]), keysThatMove(t, two, 50)
	for _, key := range keys {
		c.Want("SET "+key+" 1", "+OK")
	}
	f.reload(two, migrateFrom(two[:1], crawling))
	c.Want("GET "+keys[0], "$1 1")
	target.Want("CONFIG SET maxmemory 1", "+OK")
	f.awaitMetric(1, "migration_paused")
	_, out, _ := runBinary(t, "", "status", "--admin", f.proxy.AdminAddr().String())
	contains(t, out, "paused: ", "OOM")

	target.Want("CONFIG SET maxmemory 0", "+OK")
	f.reload(two, migrateFrom(two[:1], "keys_per_second: 40"))
	_, out, progress := runBinary(t, "", "status", "--wait", "--admin", f.proxy.AdminAddr().String())
	contains(t, progress, "p: [", "left")
	contains(t, out, "migrate_from can go")
	target.Want("DBSIZE", ":50")
}

func TestPlanShowsSharesAndFlows(t *testing.T) {
	t.Parallel()
	four := []string{"127.0.0.1:1", "127.0.0.1:2", "127.0.0.1:3", "127.0.0.1:4"}
	_, own, _ := runBinary(t, "", "plan", "-c", writeFile(t, configText(four, migrateFrom(four[:3]))))
	contains(t, strings.Join(strings.Fields(own), " "), "pool p: about 2", "SHARD BEFORE AFTER a 3", "d - 2", "FROM TO KEYS a d ", "b d ", "c d ")
	_, two, _ := runBinary(t, "", "plan", "-c", writeFile(t, configText(four[:3])), "--to", writeFile(t, configText(four)))
	contains(t, two, own, "would be left behind")
}

func TestAMemcachedPoolWarmsUpAndNoOldCopyReturns(t *testing.T) {
	t.Parallel()
	f := startMemcached(t)
	three := addrsOf(f.shards)
	four := append(slices.Clone(three), testenv.StartMemcached(t).Addr)
	k := keysThatMove(t, four, 200)
	for _, key := range k {
		equal(t, "set", exchange(t, f.addr, "set "+key+" 7 1000 1|1"), "STORED")
	}
	exchange(t, four[3], "set "+k[0]+" 0 0 5|stale")
	contains(t, fmt.Sprint(f.reloadFrom(configText(four, memcached, migrateFrom(three)))), "already holds keys")
	exchange(t, four[3], "flush_all")
	f.reload(four, memcached, migrateFrom(three, crawling))
	named := strings.NewReplacer("$a", k[0], "$b", k[1], "$c", k[2], "$d", k[3], "$e", k[4]).Replace
	equal(t, "replies", exchange(t, f.addr, named("get $a|delete $b|get $b|incr $c 1|add $d 0 0 1|x|set $e 0 0 1|y|delete $e|mg $e v")),
		named("VALUE $a 7 1|1|END|DELETED|END|2|NOT_STORED|STORED|DELETED|EN"))
	contains(t, converse(t, f.addr, packet(0, 0, nil, k[5], "")), "\x00\x00\x00\x071")

	f.reload(four, memcached, migrateFrom(three))
	f.awaitMigration()
	f.reload(four, memcached)
	equal(t, "deleted keys", exchange(t, f.addr, named("get $b $e")), "END")
	for _, key := range k[5:] {
		var flags, ttl int
		_, err := fmt.Sscanf(exchange(t, four[3], "mg "+key+" f t"), "HD f%d t%d", &flags, &ttl)
		equal(t, "the flags and lifetime of "+key, err == nil && flags == 7 && ttl > 900 && ttl <= 1001, true)
		for _, old := range three {
			equal(t, "an old copy", exchange(t, old, "mg "+key), "EN")
		}
	}
}

func TestKeysMoveBetweenShardsWithUsersAndTLS(t *testing.T) {
	t.Parallel()
	id := newIdentity(t)
	secured := func(login string) string {
		addr := testenv.FreeAddr(t)
		testenv.StartRedis(t, "--tls-port", portOf(addr), "--tls-cert-file", id.cert, "--tls-key-file", id.key, "--tls-ca-cert-file", id.cert,
			"--requirepass", "s3cr3t", "--user", "u", "on", ">0ther", "~*", "&*", "+@all")
		return "rediss://" + login + "@" + addr
	}
	settings := func(more ...string) []string {
		return append(more, "open: true", "timeout: 2s", fmt.Sprintf("shard_tls: {ca_file: %q, %s}", id.cert, id.yaml()))
	}
	three := []string{secured(":s3cr3t"), secured("u:0ther"), secured(":s3cr3t")}
	f := startAt(t, three[:1], settings()...)
	c, keys := f.dial(), keysThatMove(t, three, 20)
	c.Want("MSET "+strings.Join(keys, " 1 ")+" 1", "+OK")
	f.reload(three, settings(migrateFrom(three[:1]))...)
	f.awaitMigration()
	f.reload(three, settings()...)
	c.Want("EXISTS "+strings.Join(keys, " "), ":20")

	contains(t, fmt.Sprint(f.reloadFrom(configText(append(three, secured("u:s3cr3t")), settings(migrateFrom(three))...))), "shard d: it refused the proxy's login")
	equal(t, "a password in the log", strings.Contains(f.logs.String(), "s3cr3t") || strings.Contains(f.logs.String(), "0ther"), false)
}

func TestKeysMoveToAShardOfSentinelsAndItsReplicaTakesNoReadsMeanwhile(t *testing.T) {
	t.Parallel()
	r := startReplicated(t)
	two, sentinel := []string{testenv.StartRedis(t).Addr, "master m"}, r.setting(t, ", replica_reads: true")
	f := startAt(t, two[:1])
	c, keys := f.dial(), keysThatMove(t, []string{two[0], r.master.Addr}, 200)
	c.Want("MSET "+strings.Join(keys, " 1 ")+" 1", "+OK")
	f.reload(two, sentinel, migrateFrom(two[:1], crawling))
	f.awaitMetric(3, "shard_up")
	for _, key := range keys[:100] {
		c.Want("GET "+key, "$1 1")
	}
	equal(t, "reads at the replica", f.metric("shard_requests_total", `shard="b/replica"`), 0)
	f.reload(two, sentinel, migrateFrom(two[:1]))
	f.awaitMigration()
	testenv.Dial(t, r.master.Addr).Want("DBSIZE", ":200")
}

// A later version must know a migration that this one has begun.
func TestTheShardsMarkAndFingerprintsStayAsTheyAre(t *testing.T) {
	t.Parallel()
	const mark = "ca5460bf7e0004dd>14d293e9c2c1ba93 done"
	two := addrsOf(startShards(t, 2))
	startAt(t, two, "pins: [{db: 5, shard: a}, {prefix: 'bull:', shard: b}]", migrateFrom(two[:1], "pins: []")).awaitMigration()
	library := testenv.Dial(t, two[1]).Do("FUNCTION", "LIST", "LIBRARYNAME", "ringproxy_migration").At(0)
	equal(t, "the mark on Redis", library.Get("functions").At(0).Get("description").String(), mark)

	two = []string{testenv.StartMemcached(t).Addr, testenv.StartMemcached(t).Addr}
	for _, key := range keysThatMove(t, two, 100) {
		exchange(t, two[0], "set "+key+" 0 0 1|1")
	}
	startAt(t, two, memcached, migrateFrom(two[:1], crawling)).awaitMetric(1, "migration_phase", `phase="moving"`)
	equal(t, "the mark on memcached", exchange(t, two[1], "mg ringproxy:migration:marker v"), "VA 33|ca5460bf7e0004dd>8fcb89c07aeaa705")
}

func TestStatusWaitsForAFileThatIsWatchedToBeNoticed(t *testing.T) {
	t.Parallel()
	two := addrsOf(startShards(t, 2))
	n := startNode(t, two[:1])
	n.Kill()
	n.Process = startBinary(t, ringproxy(t, "-c", n.file, "--admin", n.admin, "--watch"), n.admin)
	n.dial().Want("SET "+keysThatMove(t, two, 1)[0]+" v", "+OK")
	n.write(two, migrateFrom(two[:1]))
	status, out, _ := runBinary(t, "", "status", "--wait", "--admin", n.admin)
	equal(t, "exit status", status, 0)
	contains(t, out, "migrate_from can go")
	testenv.Dial(t, two[1]).Want("DBSIZE", ":1")
}
