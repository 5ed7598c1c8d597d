//go:build unix

package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/metrics/export"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

func TestEachKindOfEditMovesTheKeysByAReloadOrARestart(t *testing.T) {
	t.Parallel()
	shards := startDigestible(t, 4)
	three, four := addrsOf(shards[:3]), addrsOf(shards)
	n := startNode(t, three, auto)
	data := newDataset(t, n.addr, shards)
	for i, edit := range []struct {
		shards  []string
		setting string
	}{
		{four, ""}, {changing(four, 1, ", weight: 3"), ""}, {four, "pins: [{prefix: d1}, {db: 3, shard: b}]"},
		{four, "ring: {distribution: ketama}"}, {changing(four, 0, drain), "ring: {vnodes: 64}"}, {four, ""},
	} {
		if i%2 == 0 {
			equal(t, "errors", loadNodes(t, []*node{n}, func() { n.reload(edit.shards, edit.setting); n.awaitArrival(edit.shards, edit.setting) }), 0)
		} else {
			n.restartOn(edit.shards, edit.setting)
			n.dial().Want("GET d0", "$3 vd0")
			contains(t, n.wait(), "migration: every key has moved\n")
		}
		data.check(t, layoutOf(t, edit.shards, edit.setting))
		contains(t, n.Output(), `msg="every key has moved"`)
		for _, shard := range shards { // the load's keys, which would pass for another round's
			testenv.Dial(t, shard.Addr).Do("EVAL", "for _, k in ipairs(redis.call('KEYS', '[^d]*')) do redis.call('DEL', k) end", "0")
		}
	}
	equal(t, "migrate_from is mentioned", strings.Contains(n.Output(), "migrate_from"), false)
}

func TestAShardIsDrainedBeforeItsLineCanGo(t *testing.T) {
	t.Parallel()
	shards := startShards(t, 3)
	three := addrsOf(shards)
	without := []string{three[0], "", three[2]}
	n := startNode(t, three, auto)
	keys := fill(t, n.addr, 300)
	n.wantRefusal("shard b ("+three[1]+") holds keys, and the file lacks it; keep its line, with drain: true", without)
	n.wantRefusal(`names place keys, so give it name: \"b\"`, append(slices.Clone(without), three[1]))

	n.restartOn(without)
	wantKeys(t, n.addr, keys)
	status, _, problem := runBinary(t, "", "status", "--wait", "--admin", n.admin)
	equal(t, "the exit status", status, 1)
	contains(t, problem, "drain: true")
	_, text := examine(t, configText(without, auto))
	contains(t, text, "shard b holds keys, and the file lacks it")

	n.reload(changing(three, 1, drain), crawling)
	equal(t, "the shards that leave", fmt.Sprint(n.status().Leaving), "[shard b is draining, and still has keys]")
	n.wantRefusal("shard b ("+three[1]+") holds keys", without)
	n.reload(changing(three, 1, drain))
	contains(t, n.wait(), "shard b is empty")
	testenv.Dial(t, three[1]).Want("DBSIZE", ":0")

	shards[1].Kill()
	n.restartOn(changing(three, 1, drain))
	wantKeys(t, n.addr, keys)
	contains(t, n.wait(), "shard b is empty")
	n.reload(without)
	wantKeys(t, n.addr, keys)
}

func TestTheEarlierFileIsTheRollback(t *testing.T) {
	t.Parallel()
	shards := startShards(t, 3)
	two, three := addrsOf(shards[:2]), addrsOf(shards)
	n := startNode(t, two, auto)
	keys := fill(t, n.addr, 2000)
	for _, back := range []func([]string, ...string){n.reload, n.restartOn} {
		for _, hasEnded := range []bool{false, true} {
			if hasEnded {
				n.reload(three)
				n.awaitArrival(three)
			} else {
				n.reload(three, crawling)
				wantKeys(t, n.addr, keys[:500])
				equal(t, "the phase", n.status().Migration.Phase, export.Moving)
			}
			back(two)
			n.awaitArrival(two)
			testenv.Dial(t, three[2]).Want("DBSIZE", ":0")
			wantKeys(t, n.addr, keys)
		}
	}
}

func TestAnEditWaitsItsTurnThroughARestart(t *testing.T) {
	t.Parallel()
	shards := startShards(t, 4)
	four := addrsOf(shards)
	n := startNode(t, four[:2], auto)
	keys := fill(t, n.addr, 2000)
	n.reload(four[:3], crawling)
	n.reload(four, crawling)
	contains(t, n.Output(), "the edit waits its turn")
	n.restartOn(four, crawling)
	n.awaitPhase(export.Moving)
	_, out, _ := runBinary(t, "", "status", "--admin", n.admin)
	contains(t, out, "a later edit waits its turn")
	testenv.Dial(t, four[3]).Want("DBSIZE", ":0")
	n.reload(four)
	n.wait()
	equal(t, "the fingerprint", n.status().Fingerprint, layoutOf(t, four).Fingerprint)
	_, text := examine(t, configText(four, auto))
	equal(t, "doctor's report", text, "Nothing is wrong.\n")
	wantKeys(t, n.addr, keys)
}

func TestADeadShardIsGivenUpOnlyWhenAbandoned(t *testing.T) {
	t.Parallel()
	for _, inMidMove := range []bool{false, true} {
		shards := startShards(t, 4)
		four := addrsOf(shards)
		n := startNode(t, four[:3], auto, "ring: {distribution: modula}") // which moves the others' keys too
		keys, dead, lines := fill(t, n.addr, 1000), 1, four[:3]
		if inMidMove {
			dead, lines = 3, four
			n.reload(four, crawling)
			wantKeys(t, n.addr, keys[:200])
		}
		lost := testenv.Dial(t, four[dead]).Do("KEYS", "*")
		shards[dead].Kill()
		testenv.Eventually(t, "it is down", func() bool { return !n.status().Shards[dead].Up })
		n.wantRefusal("add abandon: true", changing(lines, dead, drain))
		n.reload(changing(lines, dead, abandon))
		contains(t, n.wait(), "shard "+shardName(dead)+" is given up")
		for key := range lost.All() {
			n.dial().Want("EXISTS "+key.String(), ":0")
			keys = slices.DeleteFunc(keys, func(k string) bool { return k == key.String() })
		}
		wantKeys(t, n.addr, keys)
		n.dial().Want("DBSIZE", fmt.Sprint(":", len(keys)))
	}
}

func TestAnAbandonedShardsKeysStayAway(t *testing.T) {
	t.Parallel()
	two := addrsOf(startShards(t, 2))
	n := startNode(t, two, auto)
	n.dial().Want("SET "+keysThatMove(t, two, 1)[0]+" 1", "+OK")
	n.reload(changing(two, 1, abandon))
	n.awaitArrival(two[:1])
	n.reload(changing(two, 1, drain))
	n.awaitProblem("shard b is off the ring and holds keys")
	n.dial().Want("DBSIZE", ":0")
}

func TestAShardIsNotCalledEmptyUnasked(t *testing.T) {
	t.Parallel()
	shards := startShards(t, 3)
	three := addrsOf(shards)
	n := startNode(t, three)
	fill(t, n.addr, 100)
	n.restartOn(three[:2])
	n.dial().Want("PING", "+PONG")
	n.reload(changing(three, 2, drain), auto)
	n.awaitProblem("shard c is off the ring and holds keys")
	shards[2].Kill()
	n.awaitProblem("cannot be asked whether it holds keys")
	shards[2].Restart()
	testenv.Eventually(t, "it is empty", func() bool { return n.status().Leaving[0].State == export.Empty })
}

func TestAShardsAddressChangesOnlyToWhereItsKeysAre(t *testing.T) {
	t.Parallel()
	shards := startShards(t, 3)
	a, b, spare := shards[0].Addr, shards[1].Addr, shards[2].Addr
	n := startNode(t, []string{a, b}, auto)
	keys := fill(t, n.addr, 100)
	for _, wrong := range [][]string{{a, spare}, {b, a}, {a, spare, b + drain}} {
		n.wantRefusal("which moves none", wrong)
		n.restartOn(wrong)
		n.awaitProblem("which moves none")
		n.dial().Want("MGET "+strings.Join(keys, " "), "-SHARDDOWN...")
		n.restartOn([]string{a, b})
		wantKeys(t, n.addr, keys)
	}
	n.reload([]string{a, "localhost:" + portOf(b)})
	wantKeys(t, n.addr, keys)
	shards[1].Kill()
	n.reload([]string{a, spare})
}

func TestMemcachedItemsMoveByAnEdit(t *testing.T) {
	t.Parallel()
	three := []string{testenv.StartMemcached(t).Addr, testenv.StartMemcached(t).Addr, testenv.StartMemcached(t).Addr}
	n := startNode(t, three[:2], memcached, auto, "eject_after: 10s")
	equal(t, "a flush", exchange(t, n.addr, "flush_all"), "OK")
	keys := keysThatMove(t, three, 200)
	storeItems(t, n.addr, keys, "v")
	testenv.Eventually(t, "the record is back", func() bool { return strings.Contains(exchange(t, three[0], "get ringproxy:migration:record"), "VALUE") })
	n.restartOn(three)
	n.awaitArrival(three)
	equal(t, "items on the new shard", countItems(t, three[2], keys), len(keys))
	n.reload(changing(three, 2, drain))
	n.awaitArrival(three[:2])
	equal(t, "items on the drained shard", countItems(t, three[2], keys), 0)
	equal(t, "items", countItems(t, n.addr, keys), len(keys))
}
