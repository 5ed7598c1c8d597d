package relay

import (
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/internal/topology"
)

func TestALostLinkFailsItsRequestsAndSendsNoneAgain(t *testing.T) {
	r := start(t)
	c := r.client()
	c.send("to a 1", "to a 2")
	a := r.link("a")
	a.expect("1", "2")
	a.send("first")
	_ = a.Close()
	c.expect("first", "SHARDLOST no reply from shard 'a'...")
	c.send("to a 3")
	r.link("a").answer("3", "third")
	c.expect("third")
}

func TestNoRequestIsSentBeforeTheHandshakeHasSucceeded(t *testing.T) {
	r := start(t)
	c := r.client()
	c.send("to a 1")
	a := r.dialled("a")
	a.answer("hello", "no")
	c.expect("SHARDDOWN shard 'a' is unavailable (it said no); the request was not sent")
	a.expectClosed()
}

func TestASilentShardLosesItsLinkAndIsNotDialledUntilAProbeFindsItUp(t *testing.T) {
	r := start(t, "timeout: 500ms")
	c := r.client()
	c.send("to a 1")
	r.link("a").expect("1")
	c.expect("SHARDLOST no reply from shard 'a' (silent for 500ms)...")
	c.ask("to a 2", "SHARDDOWN...")
	r.layout.Shards[0].Probed(nil)
	c.send("to a 3")
	r.link("a").expect("3")
}

func TestAReplyToNoRequestClosesTheLink(t *testing.T) {
	r := start(t)
	c := r.client()
	c.send("to a 1")
	a := r.link("a")
	a.answer("1", "first\nsurplus")
	c.expect("first")
	a.expectClosed()
}

func TestAShardThatFailsOverLosesItsLinks(t *testing.T) {
	r := start(t)
	c := r.client()
	c.send("to a 1")
	r.link("a").expect("1")
	r.layout.Shards[0].Move("c:1")
	r.pool.Reconnect(r.layout.Shards[0])
	c.expect("SHARDLOST no reply from shard 'a' (it has failed over to another server)...")
	c.send("to a 2")
	r.link("c").expect("2")
}

func TestClientsInDifferentModesShareNoLink(t *testing.T) {
	r := start(t)
	first, second := r.client(), r.client()
	first.send("to a 1")
	r.link("a").expect("1")
	second.send("mode 1", "to a 2")
	r.link("a").answer("2", "second")
	second.expect("ok", "second")
}

func TestRepliesAreHeldBackUntilARecheckShowsThatTheyAreInStep(t *testing.T) {
	for last, want := range map[string]string{"ok": "second", "surplus": "SHARDLOST..."} {
		r := start(t)
		c := r.client()
		c.send("check a 1", "to a 2")
		a := r.link("a")
		a.expect("1", "check", "2")
		a.send("first", "busy", "second")
		a.answer("recheck", last)
		c.expect("first", want)
	}
}

func TestALinkToADemotedServerIsReplacedOnlyIfAnotherCouldBeBetter(t *testing.T) {
	for _, isReplica := range []bool{false, true} {
		r := start(t)
		r.layout.Shards[0].SetServer(topology.Server{IsReplica: isReplica})
		c := r.client()
		c.send("to a 1")
		a := r.link("a")
		time.Sleep(2 * redialPause) // a younger link is always kept
		a.answer("1", "!readonly")
		c.expect("!readonly")
		<-r.layout.Shards[0].Doubted()
		if c.send("to a 2"); !isReplica {
			a.expectClosed()
			a = r.link("a")
		}
		a.expect("2")
	}
}
