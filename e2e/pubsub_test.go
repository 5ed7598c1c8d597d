//go:build unix

package e2e

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

func TestSubscriptionCommandsAreAnsweredAsRedisAnswersThem(t *testing.T) {
	f, reference := start(t), testenv.StartRedis(t)
	for _, version := range []string{"2", "3"} {
		proxied, direct := f.dial(), testenv.Dial(t, reference.Addr)
		for _, c := range []*testenv.Conn{proxied, direct} {
			c.Do("HELLO", version)
			c.Send("UNSUBSCRIBE", "PUNSUBSCRIBE x", "SUNSUBSCRIBE", "SUBSCRIBE a b a", "PSUBSCRIBE p*", "SSUBSCRIBE s t", "PING", "PING hi",
				"GET k", "EXEC", "SUBSCRIBE", "UNSUBSCRIBE b none", "UNSUBSCRIBE", "PUNSUBSCRIBE", "PING", "SUNSUBSCRIBE t s", "PING",
				"CLIENT REPLY OFF", "SUBSCRIBE a", "RESET", "ECHO end")
		}
		for want := ""; want != "$3 end"; {
			want = testenv.Flat(direct.Reply())
			proxied.Expect(want)
		}
	}
}

func TestEachMessageArrivesOnceWhereverItIsPublished(t *testing.T) {
	f := start(t)
	sub, pub := f.dial(), f.dial()
	dialogue(t, sub, "SUBSCRIBE news → *3 $9 subscribe $4 news :1\nPSUBSCRIBE n?ws → *3 $10 psubscribe $4 n?ws :2\nSSUBSCRIBE news → *3 $10 ssubscribe $4 news :1")
	heard := func(text string) {
		t.Helper()
		sub.Expect("*3 $7 message $4 news "+text, "*4 $8 pmessage $4 n?ws $4 news "+text)
	}
	pub.Want("PUBLISH news plain", ":2")
	heard("$5 plain")
	for _, key := range []string{keyA, keyB, keyC} {
		pub.Want("EVAL return(redis.call('publish','news','script')) 1 "+key, ":2")
		heard("$6 script")
		dialogue(t, pub, "MULTI → +OK\nPUBLISH news multi → +QUEUED\nGET "+key+" → +QUEUED\nEXEC → *2 :2 $-1")
		heard("$5 multi")
	}
	dialogue(t, pub, `
		SPUBLISH news sharded → :1
		PUBSUB CHANNELS → *1 $4 news
		PUBSUB SHARDCHANNELS x* → *0
		PUBSUB NUMSUB news none → *4 $4 news :1 $4 none :0
		PUBSUB SHARDNUMSUB news → *2 $4 news :1
		PUBSUB NUMPAT → :1`)
	dialogue(t, sub, "→ *3 $8 smessage $4 news $7 sharded\nUNSUBSCRIBE → *3 $11 unsubscribe $4 news :1")
	contains(t, pub.Do("CLIENT", "LIST", "TYPE", "pubsub").String(), " flags=P db=0 sub=0 psub=1 ssub=1 ")
}

func TestAChannelKeepsItsOrderAndEndsAtTheUnsubscription(t *testing.T) {
	f := start(t)
	sub, pub := f.dial(), f.dial()
	dialogue(t, sub, "HELLO 3 → %7 ...\nSUBSCRIBE c → >3 $9 subscribe $1 c :1\nBLPOP @a 0")
	f.awaitBlocked(1)
	pub.Want("PUBLISH c blocked", ":1")
	sub.Expect(">3 $7 message $1 c $7 blocked")
	dialogue(t, pub, "RPUSH @a x → :1")
	sub.Expect("*2 ...")
	for i := range 500 {
		pub.Send("PUBLISH c " + strconv.Itoa(i))
	}
	pub.Expect(slices.Repeat([]string{":1"}, 500)...)
	sub.Send("UNSUBSCRIBE c", "PING")
	for i := range 500 {
		equal(t, "message", sub.Reply().At(2).String(), strconv.Itoa(i))
	}
	sub.Expect(">3 $11 unsubscribe $1 c :0", "+PONG")
	pub.Want("PUBLISH c late", ":0")
	f.awaitMetric(0, "shard_leases")
}

// Celery subscribes to a job's result and queues the job without waiting for a confirmation.
func TestASubscriptionDoesNotWaitForAnEarlierChangeAtASlowShard(t *testing.T) {
	f := start(t, "timeout: 1m")
	sub, direct := f.dial(), f.direct(1)
	dialogue(t, sub, "SUBSCRIBE old → *3 ...")
	resume := f.pause(0)
	dialogue(t, sub, "UNSUBSCRIBE old\nSUBSCRIBE other\nSUBSCRIBE @b")
	awaitReply(t, direct, "PUBSUB NUMSUB "+keyB, abc("*2 $3 @b :1"))
	dialogue(t, direct, "PUBLISH @b result → :1")
	dialogue(t, sub, "UNSUBSCRIBE @b\nPING")
	awaitReply(t, direct, "PUBSUB NUMSUB "+keyB, abc("*2 $3 @b :0"))
	resume()
	dialogue(t, sub, `
		→ *3 $11 unsubscribe $3 old :0
		→ *3 $9 subscribe $5 other :1
		→ *3 $9 subscribe $3 @b :2
		→ *3 $7 message $3 @b $6 result
		→ *3 $11 unsubscribe $3 @b :1
		→ *2 $4 pong ...`)
}

func TestASubscriptionDoesNotWaitForUnreadMessages(t *testing.T) {
	f := start(t)
	sub, pub := f.dial(), f.dial()
	dialogue(t, sub, "SUBSCRIBE old → *3 ...")
	for range 24 {
		equal(t, "receivers", pub.Do("PUBLISH", "old", strings.Repeat("m", 1<<20)).String(), "1")
	}
	testenv.Eventually(t, "messages pile up", func() bool { return f.metric("client_memory_bytes") > 4<<20 })
	sub.Send("SUBSCRIBE new")
	awaitReply(t, pub, "PUBSUB NUMSUB new", "*2 $3 new :1")
}

func TestAFloodOfSubscriptionsIsHeldAtItsSocket(t *testing.T) {
	f := start(t, "timeout: 1m", "limits: {client_requests: 8MiB}")
	sub := f.dial()
	dialogue(t, sub, "SUBSCRIBE old → *3 ...")
	defer f.pause(0)()
	testenv.Check(t, sub.SetWriteDeadline(time.Now().Add(time.Second)))
	_, err := sub.Write(bytes.Repeat(resp.Command("SUBSCRIBE", strings.Repeat("n", 1000)), 40_000))
	equal(t, "the write was held up", errors.Is(err, os.ErrDeadlineExceeded), true)
	equal(t, "clients dropped", f.metric("clients_dropped_total"), 0)
}

func TestUnsubscribingFromNothingDoesNotTroubleTheShards(t *testing.T) {
	f := startOn(t, startShards(t, 3, "--rename-command", "SUNSUBSCRIBE", "gone"))
	dialogue(t, f.dial(), "SUBSCRIBE news → *3 ...\nSUNSUBSCRIBE never → *3 $12 sunsubscribe $5 never :0")
	equal(t, "the shards' errors", f.metric("shard_errors_total"), 0)
}

func TestChangesInFlightOutliveAShard(t *testing.T) {
	f := start(t, "timeout: 1m")
	sub := f.dial()
	dialogue(t, sub, "SUBSCRIBE old → *3 ...")
	f.pause(0)
	dialogue(t, sub, "UNSUBSCRIBE old\nSUBSCRIBE new")
	awaitReply(t, f.direct(1), "PUBSUB CHANNELS", "*1 $3 new")
	f.shards[0].Restart()
	sub.Expect("*3 $11 unsubscribe $3 old :0")
	// It stands if the shard was known to be down by then.
	want := map[bool]string{false: "*1 $3 new", true: "*0"}[sub.Reply().IsError()]
	for shard := range f.shards {
		awaitReply(t, f.direct(shard), "PUBSUB CHANNELS", want)
	}
}

func TestRandomSubscriptionsLeaveEveryShardAsTheyLeaveOneRedis(t *testing.T) {
	acl := []string{"--user", "default", "on", "nopass", "~*", "resetchannels", "&a", "&b", "&c", "+@all"}
	f, reference := startOn(t, startShards(t, 3, acl...)), testenv.StartRedis(t, acl...)
	proxied, direct, observer := f.dial(), testenv.Dial(t, reference.Addr), testenv.Dial(t, reference.Addr)
	shards := []*testenv.Conn{f.direct(0), f.direct(1), f.direct(2)}
	for seed := range uint64(25 * *seeds) {
		random := rand.New(rand.NewPCG(seed, 0))
		pick := func(choices ...string) string { return choices[random.IntN(len(choices))] }
		var commands []string
		for range 1 + random.IntN(12) {
			commands = append(commands, pick("", "", "P", "S")+pick("SUBSCRIBE ", "UNSUBSCRIBE ")+pick("a ", "b ", "c ")+pick("", "", "a", "b", "denied"))
		}
		proxied.Send(append(commands, "PING end")...)
		direct.Send(append(commands, "PING end")...)
		for want := ""; !strings.HasSuffix(want, "$3 end"); {
			want = testenv.Flat(direct.Reply())
			proxied.Expect(want)
		}
		for _, question := range []string{"PUBSUB NUMSUB a b c", "PUBSUB SHARDNUMSUB a b c", "PUBSUB NUMPAT"} {
			for _, shard := range shards {
				awaitReply(t, shard, question, testenv.Flat(observer.Do(strings.Fields(question)...)))
			}
		}
	}
}

func TestKeyspaceEventsComeFromEveryShard(t *testing.T) {
	f := start(t, "allow: [config set]")
	sub, c := f.dial(), f.dial()
	dialogue(t, c, "CONFIG SET notify-keyspace-events Eg$ → +OK\nCONFIG GET notify-keyspace-events → *2 $22 notify-keyspace-events $3 g$E")
	sub.Want("SUBSCRIBE __keyevent@0__:set", "*3 ...")
	for _, key := range []string{keyA, keyB, keyC} {
		c.Want("SET "+key+" 1", "+OK")
		equal(t, "the event's key", sub.Reply().At(2).String(), key)
	}
}

func TestSubscriptionsComeBackAfterAShardRestarts(t *testing.T) {
	f := start(t)
	early, late, pub := f.dial(), f.dial(), f.dial()
	dialogue(t, early, "SUBSCRIBE @b → *3 ...")
	f.shards[1].Kill()
	f.awaitMetric(0, "shard_up", `shard="b"`)
	dialogue(t, late, "PSUBSCRIBE @b → *3 $10 psubscribe $3 @b :1")
	f.shards[1].Restart()
	direct := f.direct(1)
	awaitReply(t, direct, "PUBSUB NUMPAT", ":1")
	awaitReply(t, direct, "PUBSUB CHANNELS", "*1")
	dialogue(t, pub, "PUBLISH @b back → :2")
	early.Expect(abc("*3 $7 message $3 @b $4 back"))
	late.Expect("*4 $8 pmessage ...")
}

func TestARefusedSubscriptionLeavesNothingBehind(t *testing.T) {
	f := startOn(t, startShards(t, 3, "--user", "default", "on", "nopass", "~*", "resetchannels", "&ok*", "+@all"))
	c := f.dial()
	dialogue(t, c, "SUBSCRIBE ok1 secret → -NOPERM ...\nPING → +PONG")
	awaitReply(t, c, "PUBSUB CHANNELS", "*0")
	for _, shard := range f.shards {
		shard.Kill()
	}
	dialogue(t, c, "SUBSCRIBE ok1 → -SHARD...\nPING → +PONG")
}

func TestASubscriberThatDoesNotReadIsDropped(t *testing.T) {
	f := start(t)
	sub, pub := f.dial(), f.dial()
	sub.Want("SUBSCRIBE c", "*3 ...")
	message := strings.Repeat("m", 1<<20)
	testenv.Eventually(t, "nobody is subscribed", func() bool { return pub.Do("PUBLISH", "c", message).String() == "0" })
	contains(t, f.logs.String(), "client dropped", "reason=client_messages")
}

func TestMessagesKeepTheirOrderAcrossChannelsAndFollowEarlierWrites(t *testing.T) {
	f := start(t, "timeout: 1m")
	sub, pub := f.dial(), f.dial()
	sub.Want("PSUBSCRIBE *", "*3 ...")
	inOrder := func() {
		for i := range 200 {
			pub.Send("PUBLISH room" + strconv.Itoa(i%8) + " " + strconv.Itoa(i))
		}
		for i := range 200 {
			pub.Expect(":1")
			equal(t, "message", sub.Reply().At(3).String(), strconv.Itoa(i))
		}
	}
	inOrder()

	resume := f.pause(2)
	dialogue(t, pub, "SET @c result\nPUBLISH done late")
	dialogue(t, f.dial(), "PUBLISH other early → :1")
	equal(t, "the first message", sub.Reply().At(3).String(), "early")
	resume()
	pub.Expect("+OK", ":1")

	f.shards[0].Kill()
	awaitReply(t, pub, "GET "+keyA, "-SHARDDOWN")
	sub = f.dial()
	sub.Want("SUBSCRIBE room7", "*3 ...")
	pub.Want("PUBLISH room7 next", ":...")
	equal(t, "with the first shard down", sub.Reply().At(2).String(), "next")
}
