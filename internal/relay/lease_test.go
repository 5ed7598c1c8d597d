package relay

import "testing"

// lease returns the link that a client has leased to shard a, which has not been probed.
func (r *rig) lease(c *peer) *peer {
	r.t.Helper()
	c.ask("lease a", "ok")
	return r.link("a")
}

func TestARequestThatWaitsHoldsUpNoOtherClientAndHasNoTimeout(t *testing.T) {
	r := start(t, "timeout: 300ms")
	waiter, other := r.client(), r.client()
	waiter.send("wait a job")
	private := r.link("a")
	private.expect("job")
	other.send("to a 1", "to b never")
	r.link("a").answer("1", "first")
	r.link("b").expect("never")
	other.expect("first", "SHARDLOST...") // so the timeout has passed
	private.send("the job")
	waiter.expect("the job")
}

func TestAReleasedLinkStaysThePathUntilItOwesNothingAndIsThenLeasedAgain(t *testing.T) {
	r := start(t)
	c := r.client()
	private := r.lease(c)
	c.send("to a 1", "release a", "to a 2")
	private.expect("1", "2")
	private.send("first", "second")
	c.expect("first", "ok", "second")

	c.send("to a 3")
	r.link("a").expect("3")
	r.client().send("lease a", "to a 4")
	private.expect("4")
}

func TestALinkWithStateThatCannotBeUndoneIsClosedOnRelease(t *testing.T) {
	r := start(t)
	c := r.client()
	private := r.lease(c)
	c.send("spoil a", "release a")
	private.expectClosed()
}

func TestLeasesPastTheLimitAreRefusedUntilOneIsGivenBack(t *testing.T) {
	r := start(t, "limits: {leases_per_shard: 1}")
	holder, other := r.client(), r.client()
	private := r.lease(holder)
	holder.send("to a 1") // a lease lasts for as long as its handshake is unanswered
	private.answer("1", "first")
	holder.expect("first")
	other.ask("lease a", "SHARDDOWN shard 'a' is unavailable (all 1 private links are in use...")
	holder.ask("release a", "ok")
	other.ask("lease a", "ok")
}

func TestAPushFollowsTheRepliesThatAreOwedUnlessTheRequestBlocks(t *testing.T) {
	r := start(t)
	c := r.client()
	private := r.lease(c)
	c.send("to a 1")
	private.answer("1", ">early\nfirst")
	c.expect("first", ">early")
	c.send("wait a job")
	private.answer("job", ">meanwhile")
	c.expect(">meanwhile")
	_ = private.Close()
	c.expect(">lost", "SHARDLOST...")
}

func TestALeaseGoesWithItsClientIntoAnotherMode(t *testing.T) {
	r := start(t)
	c := r.client()
	private := r.lease(c)
	c.send("mode 1", "to a 1")
	private.answer("switch 1", "ok")
	private.answer("1", "first")
	c.expect("ok", "first")
}
