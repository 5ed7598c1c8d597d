package relay

import (
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

// connected returns the link to shard a, which has carried a request.
func (r *rig) connected() *peer {
	c := r.client()
	c.send("to a first")
	link := r.link("a")
	link.answer("first", "ok")
	c.expect("ok")
	return link
}

// stuck is connected with a link that takes nothing more, until the function is called.
func (r *rig) stuck() (link *peer, free func()) {
	link = r.connected()
	r.client().send("to a block")
	r.letTurn(2)
	return link, func() { link.answer("block", "ok") }
}

func (r *rig) sendInTurn(c *peer, lines ...string) {
	c.send(lines...)
	r.letTurn(2)
}

func TestReadsThatHaveNotLeftGoAsOneUnlessTheyWouldPassTheirOwnClient(t *testing.T) {
	r := start(t)
	link, free := r.stuck()
	first, second, writer := r.client(), r.client(), r.client()
	r.sendInTurn(first, "read a k")
	r.sendInTurn(second, "read a k", "read a k", "read a other")
	r.sendInTurn(writer, "to a write", "read a k")
	r.sendInTurn(first, "read a k")
	free()
	link.expect("k", "other", "write", "k")
	link.send("old", "o", "written", "new")
	first.expect("old", "new")
	second.expect("old", "old", "o")
	writer.expect("written", "new")
	if got := r.pool.Counters().Coalesced; got != 3 {
		t.Errorf("%d are counted", got)
	}
}

func TestAReadDoesNotShareOneThatHasLeft(t *testing.T) {
	r := start(t)
	link, first, second := r.connected(), r.client(), r.client()
	first.send("read a k")
	link.expect("k")
	second.send("read a k")
	link.expect("k")
	link.send("old", "new")
	first.expect("old")
	second.expect("new")
}

func TestReadsAreNotSharedIfThatIsOff(t *testing.T) {
	r := start(t, "coalesce_reads: false")
	link := r.connected()
	r.client().send("read a k", "read a k")
	link.expect("k", "k")
}

func TestASharedReplyOutlivesTheClientThatAskedFirst(t *testing.T) {
	r := start(t)
	link, free := r.stuck()
	first, second := r.client(), r.client()
	r.sendInTurn(first, "read a k")
	r.sendInTurn(second, "read a k")
	r.pool.eachClient(func(c *Client) {
		if c.Addr == first.LocalAddr().String() {
			c.Kill()
		}
	})
	first.expectClosed()
	free()
	large := strings.Repeat("v", 2*maxInFlightBytes)
	link.answer("k", large)
	second.expect(large)
}

func TestAllWhoShareARequestShareItsFailure(t *testing.T) {
	r := start(t)
	link, c := r.connected(), r.client()
	c.send("read a k", "read a k")
	link.expect("k")
	testenv.Check(t, link.Close())
	c.expect("SHARDLOST ...", "SHARDLOST ...")
}
