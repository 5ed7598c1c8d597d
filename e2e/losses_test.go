//go:build unix

package e2e

import (
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

func TestASubscriberWhoseMessagesAShardDropsIsDisconnected(t *testing.T) {
	f := startOn(t, startShards(t, 3, "--client-output-buffer-limit", "pubsub 1mb 0 0"))
	sub, pub := f.dial(), f.dial()
	sub.Want("SUBSCRIBE news", "*3 ...")
	for _, message := range []string{strings.Repeat("m", 2<<20), "second", "third"} {
		pub.Want("PUBLISH news "+message, ":...")
	}
	sub.ExpectClosed()
	contains(t, f.logs.String(), "reason=messages_lost", "client-output-buffer-limit")
	equal(t, "drops", f.metric("clients_dropped_total", `reason="messages_lost"`), 1)
}

func TestASubscriberStaysAfterALostLinkOnlyIfItHasMissedNothing(t *testing.T) {
	t.Parallel()
	type loss struct {
		args               []string
		subscribe, between string
	}
	sideBySide(t, map[string]loss{
		"a message":              {unrestricted, "SUBSCRIBE @b", "PUBLISH @b missed"},
		"a sharded message":      {unrestricted, "SSUBSCRIBE @b", "SPUBLISH @b missed"},
		"a script's message":     {unrestricted, "PSUBSCRIBE f*", "EVAL redis.call('publish','f',1) 0"},
		"a keyspace event":       {append(denying("shutdown"), "--notify-keyspace-events", "KA"), "PSUBSCRIBE *", "SET @b 1"},
		"it cannot be ruled out": {denying("info"), "SUBSCRIBE @b", "PING"},
	}, func(t *testing.T, tc loss) {
		f := startOn(t, startShards(t, 2, tc.args...))
		sub := f.dial()
		dialogue(t, sub, tc.subscribe+" → *3 ...")
		dialogue(t, dialAdmin(t, f.shards[1]), "MULTI → +OK\nCLIENT KILL TYPE pubsub → +QUEUED\n"+tc.between+" → +QUEUED\nEXEC → *2 :1 ...")
		sub.ExpectClosed()
	})
	f := start(t)
	sub := f.dial()
	dialogue(t, sub, "SUBSCRIBE @b → *3 ...")
	f.direct(1).Want("CLIENT KILL TYPE pubsub", ":1")
	awaitReply(t, f.direct(1), "PUBSUB CHANNELS", "*1")
	dialogue(t, f.dial(), "PUBLISH @b heard → :1")
	sub.Expect(abc("*3 $7 message $3 @b $5 heard"))
}

func TestAClientThatTakesNoRepliesIsDisconnectedWhenAShardLosesItsRequest(t *testing.T) {
	f := start(t)
	c := f.dial()
	dialogue(t, c, "CLIENT REPLY OFF\nSET @b text\nINCR @b\nCLIENT REPLY ON → +OK")
	f.shards[1].Kill()
	dialogue(t, c, "CLIENT REPLY OFF\nSET @b lost")
	c.ExpectClosed()
	equal(t, "drops", f.metric("clients_dropped_total", `reason="quiet_failure"`), 1)
}

func TestAScanThatARestartInterruptsMissesNothing(t *testing.T) {
	shard, keys := startSaving(t), numberedKeys("k", 1000)
	c := startAt(t, []string{shard.Addr}).dial()
	setEach(c, keys, "v")
	testenv.Dial(t, shard.Addr).Want("SAVE", "+OK")
	seen := map[string]bool{}
	for cursor, page := "", 0; cursor != "0"; page++ {
		if page == 50 {
			restartShard(t, shard, c)
		}
		reply := c.Do("SCAN", max(cursor, "0"))
		equal(t, testenv.Flat(reply), reply.IsError(), false)
		cursor = reply.At(0).String()
		for key := range reply.At(1).All() {
			seen[key.String()] = true
		}
	}
	equal(t, "keys seen", len(seen), len(keys))
}

func TestASubscriberThatIsNotConfirmedYetIsDisconnectedIfItsMessagesHaveAGap(t *testing.T) {
	f := start(t, "timeout: 1m")
	dialogue(t, f.dial(), "SUBSCRIBE x → *3 ...\nUNSUBSCRIBE x → *3 ...") // which leaves links to spare
	sub, a, resume := f.dial(), f.direct(0), f.pause(1)
	defer resume()
	sub.Send("SUBSCRIBE " + keyA)
	awaitReply(t, a, "PUBLISH "+keyA+" held", ":1")
	dialogue(t, a, "MULTI → +OK\nCLIENT KILL TYPE pubsub → +QUEUED\nPUBLISH @a missed → +QUEUED\nEXEC → *2 :1 :0")
	sub.ExpectClosed()
}
