//go:build unix

package e2e

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

func TestSubscribersShareAWorkersLinksAndLeaveNothingBehind(t *testing.T) {
	f := start(t, shared)
	var subs []*testenv.Conn
	for i := range 200 {
		c := f.dial()
		c.Do("HELLO", fmt.Sprint(2+i%4/2))
		c.Send(fmt.Sprint("SUBSCRIBE all own", i), "PSUBSCRIBE a*")
		c.Reply()
		c.Reply()
		equal(t, "its count", c.Reply().At(2).String(), "3")
		subs = append(subs, c)
	}
	equal(t, "private links", f.metric("shard_leases"), 2*3)
	dialogue(t, f.dial(), "PUBLISH own7 private → :1\nPUBSUB NUMSUB all → *2 $3 all :2")
	subs[7].Expect(">3 $7 message $4 own7 $7 private")
	f.dial().Want("PUBLISH all x", ":4")
	for i, c := range subs {
		kind := "*>"[i%4/2:][:1]
		c.Expect(kind+"3 $7 message $3 all $1 x", kind+"4 $8 pmessage $2 a* $3 all $1 x")
	}
	for _, c := range subs[1:] {
		testenv.Check(t, c.Close())
	}
	subs[0].Want("UNSUBSCRIBE all", "*3 $11 unsubscribe $3 all :2")
	for shard := range f.shards {
		awaitReply(t, f.direct(shard), "PUBSUB CHANNELS", "*1 $4 own0")
	}
	testenv.Check(t, subs[0].Close())
	f.awaitMetric(0, "shard_leases")
}

func TestASlowSubscriberOfASharedChannelIsDroppedAlone(t *testing.T) {
	f := start(t, shared, "/workers: 1", "limits: {client_messages: 1MiB}")
	slow, quick, pub, message := f.dial(), f.dial(), f.dial(), strings.Repeat("m", 200<<10)
	slow.Want("SUBSCRIBE c", "*3 ...")
	quick.Want("SUBSCRIBE c", "*3 ...")
	for range 100 {
		pub.Want("PUBLISH c "+message, ":1")
		equal(t, "the message", quick.Reply().At(2).String(), message)
	}
	equal(t, "drops", f.metric("clients_dropped_total", `reason="client_messages"`), 1)
}

func TestNoMessageIsMissedBetweenASharedSubscriptionsConfirmations(t *testing.T) {
	shards := startShards(t, 4)
	f := startOn(t, shards[:3], shared)
	var begun, ended [2]atomic.Int64 // the last message of each channel
	var heard atomic.Int64
	during(t, 10, func(t *testing.T, id int) func(int) {
		c, random, channel := testenv.Dial(t, f.addr), rand.New(rand.NewPCG(1, uint64(id))), id%2
		name := []string{keyA, keyB}[channel]
		if id < 2 {
			return func(int) {
				n := begun[channel].Add(1)
				c.Want(fmt.Sprint("PUBLISH ", name, " ", n), ":...")
				ended[channel].Store(n)
			}
		}
		return func(int) {
			c.Want("SUBSCRIBE "+name, "*3 $9 subscribe ...")
			due, got := begun[channel].Load()+1, map[int64]bool{}
			next := func() bool {
				reply := c.Reply()
				n, _ := strconv.ParseInt(reply.At(2).String(), 10, 64)
				isMessage := reply.At(0).String() == "message"
				if isMessage && got[n] {
					t.Fatalf("%d came twice", n)
				}
				got[n] = got[n] || isMessage
				return isMessage
			}
			time.Sleep(time.Duration(random.IntN(5000)) * time.Microsecond)
			last := ended[channel].Load()
			c.Send("UNSUBSCRIBE " + name)
			for more := true; more; {
				more = next()
			}
			for ; due <= last; due++ {
				if heard.Add(1); !got[due] {
					t.Fatalf("%d was missed", due)
				}
			}
		}
	}, func() {
		for _, now := range [][]*testenv.Server{shards, shards[:1], shards[:3], shards[:2], shards} {
			before := heard.Load()
			testenv.Eventually(t, "messages flow", func() bool { return heard.Load() > before+500 || t.Failed() })
			f.reload(addrsOf(now), shared)
		}
	})
}

func TestALostSharedLinkDropsItsSubscribersAndServesNewOnes(t *testing.T) {
	f := start(t, shared, "/workers: 1")
	first, second := f.dial(), f.dial()
	dialogue(t, first, "SUBSCRIBE @b → *3 ...")
	dialogue(t, second, "PSUBSCRIBE f* → *3 ...")
	f.shards[1].Restart()
	awaitReply(t, f.direct(1), "PUBSUB NUMPAT", ":1")
	dialogue(t, f.dial(), "PUBLISH @b kept → :2")
	first.Expect("*3 $7 message ...")
	second.Expect("*4 $8 pmessage ...")

	dialogue(t, f.direct(1), "MULTI → +OK\nCLIENT KILL TYPE pubsub → +QUEUED\nPUBLISH @b missed → +QUEUED\nEXEC → *2 :1 :0")
	first.ExpectClosed()
	second.ExpectClosed()
	dialogue(t, f.dial(), "SUBSCRIBE @b → *3 ...")
	dialogue(t, f.dial(), "PUBLISH @b heard → :1")
}

func TestTheLogNamesSharedSubscriptionsWhenLinksRunShort(t *testing.T) {
	for cause, f := range map[string]*fixture{
		"leases_per_shard": start(t, "limits: {leases_per_shard: 3}"),
		"maxclients":       startOn(t, startShards(t, 1, "--maxclients", "10")),
	} {
		testenv.Eventually(t, "a subscription fails", func() bool { return f.dial().Do("SUBSCRIBE", "c").IsError() })
		contains(t, f.logs.String(), "links have run short", cause, shared)
	}
}

func TestASlotThatMovesDropsOnlyItsShardChannelsSharedSubscribers(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 0)
	f := c.front(shared, "/workers: 1")
	sharded, plain := f.dial(), f.dial()
	sharded.Want("SSUBSCRIBE foo", "*3 ...") // on the last node, which is also the home
	plain.Want("SUBSCRIBE news", "*3 ...")
	slot := c.node(0)("CLUSTER", "KEYSLOT", "foo")
	c.node(0)("CLUSTER", "SETSLOT", slot, "IMPORTING", c.id(2))
	for node := range 3 {
		c.node(node)("CLUSTER", "SETSLOT", slot, "NODE", c.id(0))
	}
	sharded.ExpectClosed()
	f.dial().Want("PUBLISH news heard", ":1")
	plain.Expect("*3 $7 message $4 news $5 heard")
}
