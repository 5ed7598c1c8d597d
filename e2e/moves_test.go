//go:build unix

package e2e

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

// onShardsAndCluster runs a test with emulation on a ring, and in front of a Cluster.
func onShardsAndCluster(t *testing.T, test func(*testing.T, *fixture)) {
	t.Run("ring", func(t *testing.T) { test(t, start(t, emulate)) })
	t.Run("Cluster", func(t *testing.T) { test(t, startCluster(t, 0).front(emulate)) })
}

func TestEmulatedMovesGetTheRepliesOfOneRedis(t *testing.T) {
	t.Parallel()
	onShardsAndCluster(t, func(t *testing.T, f *fixture) {
		c, one, random := f.dial(), testenv.Dial(t, testenv.StartRedis(t).Addr), rand.New(rand.NewPCG(1, 2))
		pick := func(from ...string) string { return from[random.IntN(len(from))] }
		for i := range 900 {
			if i == 600 {
				c.Do("HELLO", "3")
				one.Do("HELLO", "3")
			}
			words := strings.Fields(pick("LMOVE k k e e", "RPOPLPUSH k k", "BLMOVE k k e e t", "BRPOPLPUSH k k t", "SMOVE k k v", "MSETNX k v k v k v", "MSETNX k v k",
				"RPUSH k v v v", "SADD k v v", "DEL k", "DEL k", "LRANGE k 0 -1", "SMISMEMBER k 1 2 3", "GET k", "DBSIZE"))
			for j, word := range words {
				if choices := map[string][]string{
					"k": {keyA, keyB, keyC, "other"}, "v": {"1", "2", "3"}, "e": {"LEFT", "right", "left", "RIGHT", "left", "up"}, "t": {"0.001", "0.001", "-1", "x"},
				}[word]; choices != nil {
					words[j] = pick(choices...)
				}
			}
			if got, want := testenv.Flat(c.Do(words...)), testenv.Flat(one.Do(words...)); got != want {
				t.Fatalf("%d: %s gave %s, want %s", i, words, got, want)
			}
		}
	})
}

func TestABlockedMoveWaitsForItsSourceAndWakesAPopAtItsDestination(t *testing.T) {
	f := start(t, emulate)
	mover, popper, c := f.dial(), f.dial(), f.dial()
	dialogue(t, mover, "BLMOVE @a @b LEFT RIGHT 0")
	dialogue(t, popper, "BLPOP @b 0")
	f.awaitMetric(2, "blocked_clients")
	dialogue(t, c, "RPUSH @a x y → :2")
	mover.Expect("$1 x")
	popper.Expect(abc("*2 $3 @b $1 x"))
	dialogue(t, c, "LRANGE @a 0 -1 → *1 $1 y\nDBSIZE → :1\nMULTI → +OK\nLMOVE @a @b LEFT LEFT → -CROSSSHARD ...\nDISCARD → +OK")

	dialogue(t, mover, "BRPOPLPUSH @c @a 0")
	f.awaitMetric(1, "blocked_clients")
	testenv.Check(t, mover.Close())
	f.awaitMetric(0, "blocked_clients")
	dialogue(t, c, "RPUSH @c stays → :1\nLLEN @c → :1")
}

func TestRacingMovesTakeEachElementOnceAndPopsLoseNone(t *testing.T) {
	for _, poppers := range []int{0, 2} {
		const jobs = 400
		f := start(t, emulate)
		var seen sync.Map
		var taken, doubted atomic.Int64
		for i := range jobs {
			f.direct(0).Do("RPUSH", keyA, strconv.Itoa(i))
		}
		inParallel(t, 4+poppers, func(t *testing.T, id int) {
			c, command := testenv.Dial(t, f.addr), "BLMOVE @a @b LEFT RIGHT 0.05"
			if id >= 4 {
				command = "BLPOP @a 0.05"
			}
			for {
				switch reply := c.Do(strings.Fields(abc(command))...); {
				case reply.IsNull() && c.Do("LLEN", keyA).String() == "0":
					return
				case reply.HasCode("SHARDLOST"):
					doubted.Add(1)
				case reply.IsError():
					t.Fatal(reply.String())
				case id >= 4 && !reply.IsNull():
					seen.Store(reply.At(1).String(), true)
					taken.Add(1)
				}
			}
		})
		var moved []int
		for element := range f.dial().Do("LRANGE", keyB, "0", "-1").All() {
			seen.Store(element.String(), true)
			n, _ := element.Int()
			moved = append(moved, int(n))
		}
		for i := range jobs {
			if _, ok := seen.Load(strconv.Itoa(i)); !ok {
				t.Errorf("element %d is lost", i)
			}
		}
		equal(t, "elements", len(moved)+int(taken.Load()), jobs)
		equal(t, "errors", doubted.Load(), 0)
		equal(t, "in order", slices.IsSorted(moved), true)
		f.direct(0).Want("DBSIZE", ":0")
	}
}

func TestOppositeMovesOfAMemberLeaveItInOneSet(t *testing.T) {
	t.Parallel()
	onShardsAndCluster(t, func(t *testing.T, f *fixture) {
		dialogue(t, f.dial(), "SADD @a m → :1")
		var there atomic.Int64
		inParallel(t, 4, func(t *testing.T, id int) {
			c, keys := testenv.Dial(t, f.addr), []string{keyA, keyB}
			for range 150 {
				n, ok := c.Do("SMOVE", keys[id%2], keys[1-id%2], "m").Int()
				if there.Add(n * int64(1-id%2*2)); !ok {
					t.Fatal("a move failed")
				}
			}
		})
		dialogue(t, f.dial(), fmt.Sprintf("SCARD @a → :%d\nSCARD @b → :%d", 1-there.Load(), there.Load()))
	})
}

func TestAMemberThatGoesRoundWithinAndAcrossShardsStaysInOneSet(t *testing.T) {
	t.Parallel()
	onShardsAndCluster(t, func(t *testing.T, f *fixture) {
		keys := []string{keyA, keyB, "{" + keyA + "}2"}
		dialogue(t, f.dial(), "SADD @a m → :1")
		inParallel(t, 6, func(t *testing.T, id int) {
			c := testenv.Dial(t, f.addr)
			for range 400 {
				if reply := c.Do("SMOVE", keys[id%3], keys[(id+1)%3], "m"); reply.IsError() {
					t.Fatal(reply.String())
				}
			}
		})
		f.dial().Want("EXISTS "+strings.Join(keys, " "), ":1")
	})
}

func TestAMoveWithinAShardNeedsNoScripts(t *testing.T) {
	f := start(t, emulate)
	const moves = "SADD @a m → :1\nSMOVE @a {@a}2 m → :1\nSMOVE {@a}2 {@a}2 m → :1\nSMOVE @a {@a}2 m → :0\nSET @a v → +OK\n" +
		"SMOVE {@a}2 @a m → -WRONGTYPE Operation against a key holding the wrong kind of value\nDEL @a {@a}2 → :2"
	dialogue(t, f.dial(), moves)
	for _, rule := range []string{"-exists", "+exists -eval"} {
		f.direct(0).Want("ACL SETUSER default "+rule, "+OK")
		dialogue(t, f.dial(), moves)
	}
}

func TestOfRacingMSETNXsOneSetsAllItsKeys(t *testing.T) {
	f := start(t, emulate)
	const rounds = 100
	var won [rounds]atomic.Int64
	key := func(tag string, round int) string { return fmt.Sprintf("{%s}%d", tag, round) }
	inParallel(t, 3, func(t *testing.T, id int) {
		c, tags := testenv.Dial(t, f.addr), []string{keyA, keyB, keyC}
		for round := range rounds {
			n, _ := c.Do("MSETNX", key(tags[id], round), strconv.Itoa(id), key(tags[(id+1)%3], round), strconv.Itoa(id)).Int()
			won[round].Add(n)
		}
	})
	c := f.dial()
	for round := range rounds {
		keys, _ := c.Do("EXISTS", key(keyA, round), key(keyB, round), key(keyC, round)).Int()
		if n := won[round].Load(); n != 1 || keys != 2 {
			t.Errorf("round %d has %d winners and %d keys", round, n, keys)
		}
	}
}

func TestShardChannelsOfTwoSlotsCannotShareATransaction(t *testing.T) {
	dialogue(t, startCluster(t, 0).front().dial(), "MULTI → +OK\nSPUBLISH a 1 → +QUEUED\nSPUBLISH b 1 → -CROSSSHARD keys 'a' and 'b' live on slots ...\nEXEC → -CROSSSHARD ...")
}

func TestAMoveThatFailsLosesNothing(t *testing.T) {
	f := start(t, emulate, "timeout: 300ms")
	c := f.dial()
	dialogue(t, c, "RPUSH @a x → :1\nSADD {@a}s m → :1")
	const unchanged = "\nLRANGE @a 0 -1 → *1 $1 x\nSMEMBERS {@a}s → *1 $1 m\nEXISTS {@a}n → :0"
	f.direct(1).Want("CONFIG SET maxmemory 1", "+OK")
	dialogue(t, c, "LMOVE @a @b LEFT LEFT → -OOM ...\nSMOVE {@a}s @b m → -OOM ...\nMSETNX {@a}n 1 @b 1 → -OOM ..."+unchanged)
	f.direct(0).Want("DBSIZE", ":2")
	f.direct(1).Want("CONFIG SET maxmemory 0", "+OK")

	f.direct(0).Want("ACL SETUSER default -lpop -srem", "+OK")
	const inBoth = "-SHARDLOST the element was not lost, but may now be in both keys ..."
	dialogue(t, c, "LMOVE @a @b LEFT LEFT → "+inBoth+"\nSMOVE {@a}s {@b}s m → "+inBoth+"\nLLEN @b → :1\nSCARD {@b}s → :1"+unchanged)

	f.direct(1).Want("CLIENT PAUSE 60000 WRITE", "+OK")
	dialogue(t, c, "RPOPLPUSH @a @b → "+inBoth+unchanged)
	f.shards[1].Kill()
	awaitReply(t, c, "GET "+keyB, "-SHARDDOWN")
	dialogue(t, c, "RPOPLPUSH @a @b → -SHARDDOWN ...\nSMOVE {@a}s @b m → -SHARDDOWN ...\nMSETNX {@a}n 1 @b 1 → -SHARDDOWN ..."+unchanged)
}

// keysApart gives keys of which each even one is on another shard than each odd one, on two shards and on three.
// A quarter of them move.
func keysApart(t *testing.T, addrs []string, prefix string, n int) (keys []string) {
	before, after := layoutOf(t, addrs[:2]), layoutOf(t, addrs)
	ways := [][2]int{{0, 0}, {1, 1}, {0, 2}, {1, 1}}
	for i := 0; len(keys) < n; i++ {
		if key := fmt.Append(nil, prefix, i); ways[len(keys)%4] == [2]int{before.Locate(0, key), after.Locate(0, key)} {
			keys = append(keys, string(key))
		}
	}
	return keys
}

// Each move of an element is across shards, since a list's move within a shard takes no lock.
func TestEmulatedMovesOutlastReloadsAndAResharding(t *testing.T) {
	t.Parallel()
	const places, elements = 8, 40
	addrs := addrsOf(startShards(t, 3))
	f := startAt(t, addrs[:2], emulate)
	lists, sets, all := keysApart(t, addrs, "list", places), keysApart(t, addrs, "set", places), numberedKeys("e", elements)
	c := f.dial()
	c.Do(append([]string{"RPUSH", lists[0]}, all...)...)
	c.Do(append([]string{"SADD", sets[0]}, all...)...)
	dialogue(t, c, "SET 4:0 token → +OK\nSET 5:0 token → +OK")
	var moves atomic.Int64
	progress := func() {
		goal := moves.Load() + 200
		testenv.Eventually(t, "clients go on moving", func() bool { return moves.Load() > goal || t.Failed() })
	}
	during(t, 6, func(t *testing.T, id int) func(int) {
		c, random := testenv.Dial(t, f.addr), rand.New(rand.NewPCG(1, uint64(id)))
		return func(round int) {
			from := random.IntN(places)
			to := (from + 1 + 2*random.IntN(places/2)) % places
			command := [][]string{
				{"LMOVE", lists[from], lists[to], "LEFT", "RIGHT"},
				{"SMOVE", sets[from], sets[to], all[random.IntN(elements)]},
				{"RENAME", fmt.Sprint(id, ":", round%places), fmt.Sprint(id, ":", (round+1)%places)},
			}[id/2]
			if reply := c.Do(command...); reply.IsError() {
				t.Fatalf("%s gave %s", command, reply.String())
			}
			moves.Add(1)
		}
	}, func() {
		progress()
		f.reload(addrs[:2], emulate, "timeout: 7s")
		progress()
		f.reload(addrs, emulate, migrateFrom(addrs[:2], crawling))
		progress()
		f.reload(addrs, emulate, migrateFrom(addrs[:2]))
		f.awaitMigration()
		progress()
		f.reload(addrs, emulate)
		progress()
	})
	var inLists, inSets []string
	for i := range places {
		for element := range c.Do("LRANGE", lists[i], "0", "-1").All() {
			inLists = append(inLists, element.String())
		}
		for member := range c.Do("SMEMBERS", sets[i]).All() {
			inSets = append(inSets, member.String())
		}
	}
	sorted := func(names []string) string { return strings.Join(slices.Sorted(slices.Values(names)), " ") }
	equal(t, "the lists' elements", sorted(inLists), sorted(all))
	equal(t, "the sets' members", sorted(inSets), sorted(all))
	dialogue(t, c, "KEYS 4:* → *1 ...\nKEYS 5:* → *1 ...")
	equal(t, "copies set aside", f.metric("migration_conflicts_total"), 0)
}
