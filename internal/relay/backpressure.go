package relay

const (
	// A client's requests wait undispatched while it has this many calls in flight,
	// this many bytes of requests or of likely replies in flight, or this many bytes
	// of replies that it has not taken. Pushes do not count, since no request asks for them.
	maxInFlight      = 128
	maxInFlightBytes = 8 << 20
	maxReplyBacklog  = 1 << 20

	// firstReplySize is assumed until a client has had replies, so that its first
	// burst is a small one.
	firstReplySize = 256 << 10
	// readAhead is how much undispatched input is read from a client that is waiting
	// only for the shards.
	readAhead = 1 << 20

	maxUntrustedBacklog = 1 << 20
)

// flow is a client's bytes in the proxy.
type flow struct {
	unused     int // of input read and not dispatched
	reserved   int // for the rest of a large request
	ignored    int // of input that came after it stopped serving
	dispatched int // of requests in flight
	kept       int // of requests that the session keeps
	incoming   int // of replies that are arriving
	parked     int // of finished replies that wait their turn
	pushed     int // at most this many of those it has not taken are pushes
	replySize  int // of its largest recent reply
	accounted  int // as the budget knows them
}

// Backlog returns the bytes of requests not yet answered and of replies not yet sent.
func (c *Client) Backlog() (requests, replies int) {
	return c.unused + c.ignored + c.dispatched + c.kept, c.incoming + c.parked + c.conn.Unsent()
}

// untakenPushes is the most bytes of pushes that the client can have left to take.
func (c *Client) untakenPushes() int {
	_, backlog := c.Backlog()
	return min(c.pushed, backlog)
}

// Ready reports whether another request may be dispatched. If not, the session
// is asked to Serve again when one may.
func (c *Client) Ready() bool {
	if c.phase >= quitting {
		return false
	}
	c.stalled = !c.hasRoom(1)
	return !c.stalled
}

// hasRoom reports whether what is in flight is below one part in share of the most.
func (c *Client) hasRoom(share int) bool {
	return c.calls*share < maxInFlight && (c.calls*c.replySize+c.dispatched)*share < maxInFlightBytes &&
		c.parked+c.conn.Unsent()-c.pushed < maxReplyBacklog && !c.settling && c.leaving < aboutToLeave && c.view == c.worker.view
}

// regulate resumes dispatch with half the room free, so that requests go out in
// batches, and decides whether to read.
//
// A bulk load comes faster than shards can take it, and is held back at the socket.
// A client that is not taking its replies must still be read: many write everything
// before they read anything. So must a blocked one, to see it leave.
func (c *Client) regulate() {
	resumes := c.stalled && c.hasRoom(2)
	if resumes {
		c.conn.Resume()
	}
	c.conn.SetPaused(c.stalled && c.unused > readAhead && (resumes || c.calls > 0 && !c.oldest.blocks))
}

// Stream sends a part of a reply that has no bound, as it comes from a leased link. The client's only
// call must be the one that it is for. While the client is behind, the link is not read.
func (c *Client) Stream(from *Link, part []byte) {
	c.conn.Queue(part)
	if c.conn.Flush(); c.conn.Unsent() >= maxReplyBacklog && c.streaming != from {
		c.resumeStream()
		c.streaming = from
		from.conn.SetPaused(true)
	}
	c.review()
}

func (c *Client) resumeStream() {
	if l := c.streaming; l != nil {
		c.streaming = nil
		l.conn.SetPaused(false)
	}
}
