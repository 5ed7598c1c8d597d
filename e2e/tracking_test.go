//go:build unix

package e2e

import (
	"strconv"
	"testing"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

const invalidateAll = ">2 $10 invalidate _"

func invalidation(key string) string {
	return ">2 $10 invalidate *1 $" + strconv.Itoa(len(key)) + " " + key
}

func (f *fixture) dialTracking(options string) *testenv.Conn {
	c := f.dial()
	dialogue(f.t, c, "HELLO 3 → %7 ...\nCLIENT TRACKING ON "+options+" → +OK")
	return c
}

// A read on each shard follows any invalidation from it, so three in a row show
// that none is coming.
const noInvalidation = "EXISTS {@a}- → :0\nEXISTS {@b}- → :0\nEXISTS {@c}- → :0"

func TestTrackingInvalidatesWhatWasRead(t *testing.T) {
	f := start(t)
	c, writer := f.dialTracking(""), f.dial()
	dialogue(t, c, "SELECT 2 → +OK\nMGET @a @b → *2 _ _")
	dialogue(t, writer, "SET @c 1 → +OK\nSET @b 1 → +OK")
	c.Expect(invalidation(keyB))
	dialogue(t, writer, "SET @b 2 → +OK\nSET @a 1 → +OK")
	c.Expect(invalidation(keyA))
	dialogue(t, c, noInvalidation+"\nGET @a → _\nCLIENT GETREDIR → :0\nCLIENT TRACKING OFF → +OK\nCLIENT GETREDIR → :-1")
	dialogue(t, writer, "SET @a 2 → +OK")
	dialogue(t, c, noInvalidation)
	f.awaitMetric(0, "shard_leases")
}

func TestClientCachingAppliesToTheNextCommandOnly(t *testing.T) {
	f := start(t)
	writer := f.dial()
	optIn, optOut := f.dialTracking("OPTIN"), f.dialTracking("OPTOUT")
	dialogue(t, optIn, `
		CLIENT CACHING YES → +OK
		CLIENT TRACKINGINFO → %3 $5 flags ~3 $2 on $5 optin $11 caching-yes $8 redirect :0 $8 prefixes *0
		MULTI → +OK
		PTTL @b → +QUEUED
		GET @b → +QUEUED
		EXEC → *2 :-2 _
		GET @a → _
		CLIENT CACHING YES → +OK
		PING → +PONG
		GET @c → _
		CLIENT CACHING NO → -ERR CLIENT CACHING NO is only valid ...`)
	dialogue(t, optOut, "CLIENT CACHING NO → +OK\nMGET @a @c → *2 _ _\nGET @b → _")
	dialogue(t, writer, "SET @a 1 → +OK\nSET @c 1 → +OK\nSET @b 1 → +OK")
	for _, c := range []*testenv.Conn{optIn, optOut} {
		c.Expect(invalidation(keyB))
		dialogue(t, c, noInvalidation)
	}
}

func TestBroadcastTrackingHearsEveryShardButNotItself(t *testing.T) {
	f := start(t)
	c, writer := f.dialTracking("BCAST PREFIX @b PREFIX @c NOLOOP"), f.dial()
	dialogue(t, c, "CLIENT TRACKING ON BCAST PREFIX f → -ERR Prefix 'f' overlaps ...\nSET @b mine → +OK")
	dialogue(t, writer, "SET @a 1 → +OK\nSET @c 1 → +OK")
	c.Expect(invalidation(keyC))

	f.shards[1].Restart()
	c.Expect(invalidateAll, invalidateAll) // on losing the link, and on having it again
	awaitReply(t, writer, "SET "+keyB+" 1", "+OK")
	c.Expect(invalidation(keyB))
}

func TestALostLinkInvalidatesTheWholeCache(t *testing.T) {
	for name, fault := range map[string]func(*fixture){
		"closed": func(f *fixture) { f.direct(1).Want("CLIENT KILL TYPE normal", ":...") },
		"silent": func(f *fixture) { defer f.pause(1)(); f.awaitMetric(0, "shard_leases", `shard="b"`) },
	} {
		t.Run(name, func(t *testing.T) {
			f := start(t, "timeout: 500ms")
			c := f.dialTracking("")
			dialogue(t, c, "GET @b → _")
			fault(f)
			c.Expect(invalidateAll)
			awaitReply(t, c, "GET "+keyB, "_")
			awaitReply(t, f.dial(), "SET "+keyB+" 1", "+OK")
			c.Expect(invalidation(keyB))
		})
	}
}

func TestTrackingThatCannotWorkIsNeverOK(t *testing.T) {
	f := start(t)
	c := f.dial()
	dialogue(t, c, `
		HELLO 3 → %7 ...
		CLIENT TRACKING ON REDIRECT 99 → -ERR The client ID you want redirect to does not exist
		CLIENT TRACKING ON OPTIN OPTOUT → -ERR You can't specify both ...
		CLIENT CACHING YES → -ERR CLIENT CACHING can be called only ...`)
	f.direct(1).Want("ACL SETUSER default -client|tracking", "+OK")
	dialogue(t, c, "CLIENT TRACKING ON → -NOPERM ...\nCLIENT GETREDIR → :-1")
	f.awaitMetric(0, "shard_leases")
}

func TestClientCachingCoversABlockingRead(t *testing.T) {
	f := start(t)
	c := f.dialTracking("OPTIN")
	dialogue(t, c, "CLIENT CACHING YES → +OK\nXREAD BLOCK 1 STREAMS @a 0 → _")
	dialogue(t, f.dial(), "XADD @a 1-1 f v → $3 1-1")
	c.Expect(invalidation(keyA))
}
