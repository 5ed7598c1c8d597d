//go:build unix

package e2e

import (
	"context"
	"fmt"
	"strconv"
	"sync"
	"testing"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

func (f *fixture) awaitBlocked(n int) {
	f.t.Helper()
	c := f.dial()
	testenv.Eventually(f.t, fmt.Sprint(n, " clients are blocked"), func() bool { return infoField(c, "blocked_clients") == strconv.Itoa(n) })
	testenv.Check(f.t, c.Close())
}

// Each waits, is served by the push, and gives the reply.
var blockingCases = []struct{ wait, push, reply string }{
	{"BLPOP @b 0", "RPUSH @b x", "*2 $3 @b $1 x"},
	{"BRPOP @a @b @c 0", "RPUSH @b x", "*2 $3 @b $1 x"},
	{"BLPOP @a @b 0", "EVAL return(redis.call('rpush',KEYS[1],'x')) 1 @b", "*2 $3 @b $1 x"},
	{"BLMPOP 0 1 @b LEFT COUNT 2", "RPUSH @b x y", "*2 $3 @b *2 $1 x $1 y"},
	{"BLMPOP 0 2 @a @b RIGHT COUNT 2", "RPUSH @b x y", "*2 $3 @b *2 $1 y $1 x"},
	{"BZPOPMIN @b 0", "ZADD @b 1 x", "*3 $3 @b $1 x $1 1"},
	{"BZPOPMAX @c @b 0", "ZADD @b 1 x", "*3 $3 @b $1 x $1 1"},
	{"BZMPOP 0 2 @a @b MIN COUNT 2", "ZADD @b 1 x 2 y", "*2 $3 @b *2 *2 $1 x $1 1 *2 $1 y $1 2"},
	{"BLMOVE @b {@b}2 LEFT LEFT 0", "RPUSH @b x", "$1 x"},
	{"BRPOPLPUSH @b {@b}2 0", "RPUSH @b x", "$1 x"},
	{"XREAD BLOCK 0 STREAMS {@b}s $", "XADD {@b}s 2-0 f v", "*1 *2 $6 {@b}s *1 *2 $3 2-0 *2 $1 f $1 v"},
	{"XREAD BLOCK 0 STREAMS @a {@b}s $ $", "XADD {@b}s 2-0 f v", "*1 *2 $6 {@b}s *1 *2 $3 2-0 *2 $1 f $1 v"},
	{"XREADGROUP GROUP g c BLOCK 0 STREAMS {@b}s >", "XADD {@b}s 2-0 f v", "*1 *2 $6 {@b}s *1 *2 $3 2-0 *2 $1 f $1 v"},
}

func TestEveryBlockingCommandWaitsAndIsServed(t *testing.T) {
	f := start(t, emulate, "/workers: 1")
	c, other := f.dial(), f.dial()
	for _, tc := range blockingCases {
		dialogue(t, c, "FLUSHALL → +OK\nXADD {@b}s 1-0 f v → $3 1-0\nXGROUP CREATE {@b}s g $ → +OK\n"+tc.wait+"\nSET {@b}later 1")
		f.awaitBlocked(1)
		dialogue(t, other, "GET {@b}later → $-1\n"+tc.push+" → ...")
		c.Expect(abc(tc.reply), "+OK")
		f.awaitBlocked(0)
	}
}

func TestWaitingIsExemptFromTheShardTimeout(t *testing.T) {
	f := start(t, "timeout: 500ms")
	a, b, c := f.dial(), f.dial(), f.dial()
	a.Send(abc("BLPOP @a 1.3"))
	b.Send("HELLO 3", abc("BLPOP @a @b 1.3"))
	c.Send("WAIT 1 1300")
	a.Expect("*-1")
	b.Expect("%7 ...", "_")
	c.Expect(":0")
}

func TestAPopOverShardsHonoursKeyOrderAndChecksItsArguments(t *testing.T) {
	dialogue(t, start(t).dial(), `
		RPUSH @c c1 → :1
		RPUSH @a a1 a2 → :2
		BLPOP @b @c @a 0 → *2 $3 @c $2 c1
		BLPOP @b @c @a 0 → *2 $5 @a $2 a1
		SET @b text → +OK
		BLPOP @b @a 0 → -WRONGTYPE ...
		BLPOP @c @a -1 → -ERR timeout is negative
		BLPOP @c @a soon → -ERR timeout is not a float or out of range
		BLMPOP 0 2 @c {@a}none UP → -ERR syntax error
		BLMOVE @a @c LEFT LEFT 0 → -CROSSSHARD ...
		XREAD BLOCK 0 STREAMS @a @c 0 0 → -CROSSSHARD ...
		LLEN @a → :1`)
}

func TestAPopOverShardsTakesOnlyWhatItDelivers(t *testing.T) {
	const consumers, each = 6, 100
	f := start(t)
	got := make(chan string, 3*each)
	var running sync.WaitGroup
	running.Go(func() {
		inParallel(t, consumers, func(t *testing.T, _ int) {
			c := testenv.Dial(t, f.addr)
			for range each / 3 {
				got <- c.Do("BLPOP", keyA, keyB, keyC, "0").At(1).String()
			}
		})
	})
	f.awaitBlocked(consumers)
	c := f.dial()
	for i := range each {
		dialogue(t, c, fmt.Sprintf("RPUSH @a a%d → :...\nRPUSH @b b%[1]d → :...\nRPUSH @c c%[1]d → :...", i))
	}
	running.Wait()
	for _, key := range []string{keyA, keyB, keyC} {
		for element := range c.Do("LRANGE", key, "0", "-1").All() {
			got <- element.String()
		}
	}
	close(got)
	seen := map[string]bool{}
	for element := range got {
		seen[element] = true
	}
	equal(t, "elements delivered or left", len(seen), 3*each)
}

func TestWaitersAreServedInTurnWithoutAStampede(t *testing.T) {
	f := start(t, "/workers: 1")
	var waiters []*testenv.Conn
	for i := range 20 {
		waiters = append(waiters, f.dial())
		waiters[i].Send(abc("BLPOP @a @b 0"))
		f.awaitBlocked(i + 1)
	}
	equal(t, "leases", f.metric("shard_leases"), 2)
	dialogue(t, f.dial(), "RPUSH @b 0 1 2 → :3")
	for i := range 3 {
		waiters[i].Expect(abc("*2 $3 @b $1 ") + strconv.Itoa(i))
	}
}

func TestAPopOverShardsWorksWhereTrackingIsDenied(t *testing.T) {
	f := startOn(t, startShards(t, 3, "--user", "default", "on", "nopass", "~*", "&*", "+@all", "-client"))
	c, gone := f.dial(), f.dial()
	c.Send(abc("BLPOP @a @b 0"))
	gone.Send(abc("BLPOP @c 0"))
	f.awaitBlocked(2)
	testenv.Check(t, gone.Close())
	dialogue(t, f.dial(), "RPUSH @b x → :1")
	c.Expect(abc("*2 $3 @b $1 x"))
	f.awaitBlocked(0)
}

// The shard is paused so that the element is popped after the proxy has seen the
// client go, but before the shard hears of it.
func TestAnElementPoppedForAClientThatLeftIsPutBack(t *testing.T) {
	for _, tc := range []struct{ wait, push, read, want string }{
		{"BLPOP @b 0", "RPUSH @b x y z", "LRANGE @b 0 -1", "*3 $1 x $1 y $1 z"},
		{"BLMPOP 0 1 @b RIGHT COUNT 2", "RPUSH @b x y z", "LRANGE @b 0 -1", "*3 $1 x $1 y $1 z"},
		{"BLMPOP 0 1 @b LEFT COUNT 2", "RPUSH @b x y z", "LRANGE @b 0 -1", "*3 $1 x $1 y $1 z"},
		{"BZMPOP 0 1 @b MAX COUNT 2", "ZADD @b 1 x 2 y", "ZRANGE @b 0 -1 WITHSCORES", "*4 $1 x $1 1 $1 y $1 2"},
	} {
		f := start(t, "timeout: 1h", "/workers: 1")
		c, producer := f.dial(), f.dial()
		dialogue(t, producer, "GET @b → $-1")
		c.Send(abc(tc.wait))
		f.awaitBlocked(1)
		resume := f.pause(1)
		sent := f.metric("shard_sent_bytes_total")
		awaitSent := func() {
			testenv.Eventually(t, "more has gone to the shard", func() bool { return f.metric("shard_sent_bytes_total") > sent })
			sent = f.metric("shard_sent_bytes_total")
		}
		// The push and CLIENT UNBLOCK share a link, in that order.
		producer.Send(abc(tc.push))
		awaitSent()
		testenv.Check(t, c.Close())
		awaitSent()
		resume()
		producer.Expect(":...")
		f.awaitMetric(1, "client_connections")
		dialogue(t, producer, tc.read+" → "+tc.want)
		contains(t, f.direct(1).Do("INFO", "commandstats").String(), "cmdstat_client|unblock")
	}
}

func TestClientUnblockAndShutdownEndWaits(t *testing.T) {
	f := start(t)
	admin := f.dial()
	var waiters []*testenv.Conn
	for _, command := range []string{"BLPOP @a 0", "BLPOP @a @b 0"} {
		c := f.dial()
		id := c.Do("CLIENT", "ID").String()
		admin.Want("CLIENT UNBLOCK "+id, ":0")
		for how, want := range map[string]string{"": "*-1", "ERROR": "-UNBLOCKED client unblocked via CLIENT UNBLOCK"} {
			c.Send(abc(command))
			f.awaitBlocked(len(waiters) + 1)
			contains(t, admin.Do("CLIENT", "LIST", "ID", id).String(), " flags=b ")
			admin.Want("CLIENT UNBLOCK "+id+" "+how, ":1")
			c.Expect(want)
		}
		c.Send(abc(command), "PING")
		waiters = append(waiters, c)
	}
	f.awaitBlocked(2)
	testenv.Check(t, f.proxy.Shutdown(context.Background()))
	for _, c := range waiters {
		c.Expect("-UNBLOCKED ...")
		c.ExpectClosed()
	}
}

func TestBlockedClientsHearOfADeadOrSilentShard(t *testing.T) {
	for name, fault := range map[string]func(*fixture){"dead": func(f *fixture) { f.shards[1].Kill() }, "silent": func(f *fixture) { f.pause(1) }} {
		t.Run(name, func(t *testing.T) {
			f := start(t, "timeout: 500ms")
			one, several := f.dial(), f.dial()
			one.Send(abc("BLPOP @b 0"), "PING")
			several.Send(abc("BLPOP @a @b 0"), "PING")
			f.awaitBlocked(2)
			fault(f)
			one.Expect("-SHARDLOST ...", "+PONG")
			several.Expect("-SHARD...", "+PONG")
		})
	}
}

func TestEveryReaderOfAStreamIsWoken(t *testing.T) {
	f := start(t, emulate, "/workers: 1")
	ahead, behind := f.dial(), f.dial()
	ahead.Send(abc("XREAD BLOCK 0 STREAMS @a @b 99-0 0"))
	f.awaitBlocked(1)
	behind.Send(abc("XREAD BLOCK 900 BLOCK 900 STREAMS @a @b 0 0"))
	f.awaitBlocked(2)
	dialogue(t, f.dial(), "XADD @a 1-1 f v → $3 1-1")
	behind.Expect(abc("*1 *2 $5 @a *1 *2 $3 1-1 ..."))
}

// Shard b is paused, so that it answers about its key later than a does.
func TestKeyOrderHoldsThoughShardsAnswerAtDifferentMoments(t *testing.T) {
	f := start(t, "timeout: 1h")
	c, high := f.dial(), f.direct(0)
	dialogue(t, f.direct(1), "RPUSH @b low → :1")
	c.Want("PING", "+PONG")
	resume := f.pause(1)
	c.Send(abc("BLPOP @a @b 0"))
	testenv.Eventually(t, "a has been asked", func() bool { return infoField(high, "cmdstat_type") != "" })
	dialogue(t, high, "RPUSH @a high → :1")
	resume()
	c.Expect(abc("*2 $5 @a $4 high"))
}

func TestAClientThatLeavesBeforeItIsBlockedTakesNothing(t *testing.T) {
	f := start(t, "timeout: 1h")
	dialogue(t, f.direct(0), "RPUSH @a job → :1")
	f.dial().Want("PING", "+PONG")
	resume, c := f.pause(1), f.dial()
	c.Send(abc("BLPOP @a @b 0"))
	testenv.Check(t, c.Close())
	f.awaitMetric(2, "shard_leases")
	resume()
	f.awaitMetric(1, "client_connections")
	dialogue(t, f.direct(0), "LRANGE @a 0 -1 → *1 $3 job")
}
