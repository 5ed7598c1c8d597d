//go:build unix

package e2e

import (
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

func TestTheRecordHasNoSecretAndClientsDoNotSeeIt(t *testing.T) {
	t.Parallel()
	// Without functions the record is a key.
	shards := append(startShards(t, 1, "--requirepass", "s3cr3t", "--rename-command", "FUNCTION", ""), startShards(t, 2, "--requirepass", "s3cr3t")...)
	three := []string{"redis://:s3cr3t@" + shards[0].Addr, shards[1].Addr + ", password: s3cr3t", "redis://default:s3cr3t@" + shards[2].Addr}
	n := startNode(t, three[:2], auto)
	keys := fill(t, n.addr, 300)
	n.reload(three)
	n.awaitArrival(three)
	direct := testenv.Dial(t, shards[0].Addr)
	dialogue(t, direct, "AUTH s3cr3t → +OK\nSELECT 15 → +OK")
	record := direct.Do("GET", "ringproxy:migration:record").String()
	contains(t, record, shards[2].Addr)
	equal(t, "the password is in it", strings.Contains(record, "s3cr3t"), false)
	dialogue(t, n.dial(), "SELECT 15 → +OK\nKEYS * → *0")

	// After a restart only the file can give shard c's password.
	n.restartOn(three[:2])
	n.awaitProblem("give it a line, with drain: true")
	n.reload(changing(three, 2, drain))
	n.awaitArrival(three[:2])
	wantKeys(t, n.addr, keys)
}

func TestAutoMayComeInTheSameEditAsTheShard(t *testing.T) {
	t.Parallel()
	for _, way := range []string{"reload", "restart", "late reload", "late restart", "drain"} {
		three := addrsOf(startShards(t, 3))
		n := startNode(t, three[:2])
		keys, lines := fill(t, n.addr, 300), three
		switch way {
		case "reload":
			n.reload(three, auto)
		case "restart":
			n.restartOn(three, auto)
		case "late reload":
			n.reload(three)
			contains(t, n.Output(), "add reshard: auto and reload", "remapped=33.")
			n.reload(three, auto)
		case "late restart": // of a pool that has a record
			n.restartOn(three[:2], auto)
			wantKeys(t, n.addr, keys)
			n.restartOn(three)
			testenv.Eventually(t, "it warns", func() bool { return strings.Contains(n.Output(), "remapped=33.") })
			n.dial().Want("SET "+keysThatMove(t, three, 1)[0]+" 1", "+OK")
			n.restartOn(three, auto)
		case "drain":
			lines = changing(three[:2], 0, drain)
			n.wantRefusal("its keys would be left behind; add reshard: auto", lines)
			n.restartOn(lines, auto)
		}
		n.awaitArrival(lines)
		wantKeys(t, n.addr, keys)
	}
}

func TestARestartThatStrandsKeysWarns(t *testing.T) {
	t.Parallel()
	three := addrsOf(startShards(t, 3))
	n := startNode(t, three[:2])
	fill(t, n.addr, 300)
	n.restartOn(three)
	testenv.Eventually(t, "it warns", func() bool { return strings.Contains(n.Output(), "clients cannot reach them") })
	contains(t, n.Output(), "add reshard: auto", "remapped=3")

	two := []string{testenv.StartMemcached(t).Addr, testenv.StartMemcached(t).Addr}
	storeItems(t, two[0], keysThatMove(t, two, 10), "v")
	n = startNode(t, two, memcached)
	testenv.Eventually(t, "it warns of the items", func() bool { return strings.Contains(n.Output(), "remapped=100.0%") })
}

func TestAStartWithAnEditServesTheLayoutInUseUntilTheKeysCanMove(t *testing.T) {
	t.Parallel()
	shards := startDigestible(t, 2)
	two := addrsOf(shards)
	n := startNode(t, two[:1], auto)
	keys := fill(t, n.addr, 100)

	// The new shard alone says nothing of the pool, and must not pass for it.
	shards[0].Kill()
	n.restartOn(two)
	n.awaitProblem("no key is served until the layout in use is known: the shards that answer have no record")
	n.dial().Want("GET "+keysThatMove(t, two, 1)[0], "-SHARDDOWN...")

	shards[1].Kill()
	shards[0].Restart()
	n.awaitProblem("keys cannot be moved: shard b")
	wantKeys(t, n.addr, keys)
	shards[1].Restart()
	n.awaitArrival(two)
	wantKeys(t, n.addr, keys)
}

func TestAStartWaitsForADeadShardThatMayHaveTheOnlyRecord(t *testing.T) {
	t.Parallel()
	shards := startDigestible(t, 2)
	two := addrsOf(shards)
	n := startNode(t, two[:1], auto)
	keys, added := fill(t, n.addr, 100), testenv.Dial(t, two[1])
	n.reload(two, "keys_per_second: 2")
	testenv.Eventually(t, "a key has moved", func() bool { return added.Do(append([]string{"EXISTS"}, keys...)...).String() != "0" })

	// The keys that the new shard has are all its own, as if the move had ended.
	n.Kill()
	added.Want("FUNCTION FLUSH", "+OK")
	shards[0].Kill()
	n.restartOn(two)
	n.awaitProblem("abandon: true")
	for _, key := range keysThatMove(t, two, 20) {
		n.dial().Want("GET "+key, "-SHARDDOWN...")
	}
	shards[0].Restart()
	n.awaitArrival(two)
	wantKeys(t, n.addr, keys)

	n.Kill()
	added.Want("FUNCTION FLUSH", "+OK")
	shards[0].Kill()
	n.restartOn(changing(two, 0, abandon))
	testenv.Eventually(t, "it serves", func() bool { return n.dial().Do("DBSIZE").String() == added.Do("DBSIZE").String() })
}

func TestAServerFromAnotherPoolBringsNoLayoutAlong(t *testing.T) {
	t.Parallel()
	addrs := addrsOf(startShards(t, 3))
	first := startNode(t, addrs[:2], auto)
	keys := fill(t, first.addr, 100)
	first.reload(changing(addrs[:2], 1, drain))
	first.awaitArrival(addrs[:1])
	first.reload(addrs[:1])

	lines := []string{"", "", addrs[2], addrs[1]}
	second := startNode(t, lines[:3], auto)
	others := fill(t, second.addr, 200)
	second.restartOn(lines)
	second.awaitArrival(lines)
	wantKeys(t, second.addr, others)
	wantKeys(t, first.addr, keys)
	first.dial().Want("DBSIZE", ":100")
}

func TestAFlushJustBeforeAShutdownLeavesTheRecord(t *testing.T) {
	t.Parallel()
	two := addrsOf(startShards(t, 2))
	n := startNode(t, two, auto)
	keys := fill(t, n.addr, 100)
	n.dial().Want("FUNCTION FLUSH", "+OK")
	testenv.Check(t, n.Signal(syscall.SIGTERM))
	n.Wait()
	n.restartOn(two[:1])
	n.awaitProblem("shard b")
	wantKeys(t, n.addr, keys)
}

func TestAFirstStartRecordsNoLayoutThatTheKeysContradict(t *testing.T) {
	t.Parallel()
	two := addrsOf(startShards(t, 2))
	n, heavier := startNode(t, two), changing(two, 1, ", weight: 3")
	keys := fill(t, n.addr, 200)
	n.restartOn(heavier, auto)
	n.awaitProblem("the layout is not recorded")
	n.restartOn(two, auto)
	wantKeys(t, n.addr, keys)
	n.restartOn(heavier, auto)
	n.awaitArrival(heavier)
	wantKeys(t, n.addr, keys)

	n.restartOn(append([]string{"", ""}, "localhost:"+portOf(two[0]), "localhost:"+portOf(two[1])), auto)
	n.awaitProblem("placed by other names")
}

func TestAFirstStartDrainsNoShardThatHidesItsKeys(t *testing.T) {
	t.Parallel()
	for denied, problem := range map[string]string{"-scan": "will not list its keys", "-info": "keys cannot be moved"} {
		two := addrsOf(startShards(t, 2))
		n := startNode(t, two)
		keys := fill(t, n.addr, 100)
		testenv.Dial(t, two[1]).Want("ACL SETUSER default "+denied, "+OK")
		n.restartOn(changing(two, 1, drain), auto)
		n.awaitProblem(problem)
		if reply := n.dial().Do(append([]string{"EXISTS"}, keys...)...); !reply.IsError() {
			equal(t, "keys", reply.String(), "100")
		}
	}
}

func TestNoShardIsEjectedBeforeTheLayoutIsKnown(t *testing.T) {
	t.Parallel()
	shards := startShards(t, 4)
	four := addrsOf(shards)
	n := startNode(t, four[:3], "eject_after: 100ms")
	fill(t, n.addr, 300)
	before := testenv.Dial(t, four[0]).Do("DBSIZE").String()
	n.Kill()
	shards[1].Kill()
	n.restartOn(changing(four, 2, drain), auto)
	n.awaitProblem("a drained one may still have keys")
	time.Sleep(time.Second) // in which it would have been
	equal(t, "keys on shard a", testenv.Dial(t, four[0]).Do("DBSIZE").String(), before)
	equal(t, "an ejection", strings.Contains(n.Output(), "ejected"), false)
}
