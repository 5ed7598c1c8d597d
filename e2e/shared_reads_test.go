//go:build unix

package e2e

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

// repeat sends a command many times in one piece, and returns the different replies.
func repeat(c *testenv.Conn, command string, n int) (replies []string) {
	c.Send(slices.Repeat([]string{command}, n)...)
	for range n {
		replies = append(replies, testenv.Flat(c.Reply()))
	}
	slices.Sort(replies)
	return slices.Compact(replies)
}

func TestOnlyRepeatableReadsOutsideTransactionsAndTrackingAreShared(t *testing.T) {
	f := start(t)
	c := f.dial()
	dialogue(t, c, "SET @a v → +OK\nSADD @b 1 2 3 4 5 6 7 8 9 → :9\nEVAL_RO return(1) 1 @c → :1")
	if drawn := repeat(c, "SRANDMEMBER "+keyB, 100); len(drawn) < 5 {
		t.Errorf("the members drawn are %q", drawn)
	}
	repeat(c, "EVAL_RO return(1) 1 "+keyC, 20)
	repeat(c, "GETEX "+keyA, 20)
	dialogue(t, c, "MULTI → +OK\nGET @a → +QUEUED\nGET @a → +QUEUED\nEXEC → *2 $1 v $1 v")
	repeat(f.dialTracking(""), "GET "+keyA, 20)
	equal(t, "shared reads", f.metric("coalesced_reads_total"), 0)

	f.direct(0).Want("CONFIG RESETSTAT", "+OK")
	equal(t, "the replies", fmt.Sprint(repeat(c, "GET "+keyA, 100)), "[$1 v]")
	saved := f.metric("coalesced_reads_total")
	equal(t, "the shard's hits", infoField(f.direct(0), "keyspace_hits"), fmt.Sprint(100-saved))
	if saved < 90 {
		t.Errorf("%v were saved", saved)
	}

	f.reload(addrsOf(f.shards), uncoalesced)
	repeat(c, "GET "+keyA, 100)
	equal(t, "shared reads", f.metric("coalesced_reads_total"), saved)
}

func TestHistoriesOfHotKeysAreLinearizable(t *testing.T) {
	f, h := start(t, "/workers: 1"), &history{began: time.Now(), keys: 1}
	inParallel(t, 5, func(t *testing.T, id int) {
		c, random := testenv.Dial(t, f.addr), rand.New(rand.NewPCG(1, uint64(id)))
		for round := range 600 {
			if id == 0 {
				key := fmt.Sprint("k", random.IntN(3))
				write := access{key, fmt.Sprint(key, "=", round), true}
				called := h.now()
				h.note(id, []access{write}, c.Do("SET", key, write.value), called)
				continue
			}
			key, called := fmt.Sprint("k", random.IntN(3)), h.now()
			c.Send("GET "+key, "GET "+key)
			h.note(id, []access{{key: key}}, c.Reply(), called)
			h.note(id, []access{{key: key}}, c.Reply(), called)
		}
	})
	h.check(t)
	if saved := f.metric("coalesced_reads_total"); saved <= 4*600 {
		t.Errorf("only %v reads were shared, so none was between clients", saved)
	}
}

// neverGoesBack has clients read a counter between their own increments of it.
func neverGoesBack(t *testing.T, f *fixture) {
	f.dial().Want("SET hot 0", "+OK")
	inParallel(t, 12, func(t *testing.T, id int) {
		c, random, seen := testenv.Dial(t, f.addr), rand.New(rand.NewPCG(2, uint64(id))), int64(0)
		for range 200 {
			var commands []string
			for range 1 + random.IntN(6) {
				commands = append(commands, []string{"GET hot", "GET hot", "GET hot", "MGET hot", "INCR hot"}[random.IntN(5)])
			}
			c.Send(commands...)
			for _, command := range commands {
				var n int64
				words := strings.Fields(testenv.Flat(c.Reply()))
				if _, err := fmt.Sscan(strings.TrimPrefix(words[len(words)-1], ":"), &n); err != nil || n < seen {
					t.Fatalf("%s gave %q after %d", command, words, seen)
				}
				seen = n
			}
		}
	})
	if f.metric("coalesced_reads_total") == 0 {
		t.Error("no read was shared")
	}
}

func TestNoSharedReadPassesItsClientsEarlierRequests(t *testing.T) {
	t.Parallel()
	neverGoesBack(t, start(t))
	neverGoesBack(t, startCluster(t, 0).front())
}

func TestMemcachedSharesReadsAndGivesAStaleItemToOneReaderToRenew(t *testing.T) {
	f := startOn(t, []*testenv.Server{testenv.StartMemcached(t)}, memcached)
	equal(t, "setting", converse(t, f.addr, "set k 0 0 1\r\nv\r\n"), "STORED\r\n")
	const value = "VALUE k 0 1\r\nv\r\nEND\r\n"
	equal(t, "gat", converse(t, f.addr, "gat 0 k\r\ngat 0 k\r\nmg k T0\r\nmg k T0\r\n"), value+value+"HD\r\nHD\r\n")
	equal(t, "shared reads", f.metric("coalesced_reads_total"), 0)
	equal(t, "get", converse(t, f.addr, "get k\r\nget k\r\ndelete k\r\nget k\r\n"), value+value+"DELETED\r\nEND\r\n")
	equal(t, "shared reads", f.metric("coalesced_reads_total"), 1)

	const stale = "ms s 1\r\nW\r\nmd s I\r\nmg s v k\r\nmg s v k\r\nmg s v k\r\n"
	flags := func(addr string) (counts [3]int) {
		replies := converse(t, addr, stale)
		return [3]int{strings.Count(replies, " W"), strings.Count(replies, " Z"), strings.Count(replies, " X")}
	}
	equal(t, "the flags", flags(f.addr), flags(testenv.StartMemcached(t).Addr))
	equal(t, "shared reads", f.metric("coalesced_reads_total"), 3)
}
