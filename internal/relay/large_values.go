package relay

import (
	"time"

	"github.com/ringproxy/ringproxy/internal/metrics"
)

// Redis serves other connections between the parts of a large value, and one link cannot. So a worker
// has a second shared link to each shard, for clients that are likely to send or get one.
const (
	// minLarge is the size of a request or a reply that counts as large.
	minLarge = 512 << 10
	// A worker remembers so many requests whose replies were large, until none has been for a time.
	maxLargeRequests = 1024
	largeMemory      = 10 * time.Minute
	largeRedialPause = time.Second
)

// chooseLinks is for a client with nothing in flight, and so much input.
func (c *Client) chooseLinks(input int) {
	c.carriesLarge, c.choseAt = max(input, c.replySize) >= minLarge, c.worker.sent
}

// hasLargeFor dials the link for large values, and lets no request wait for that or fail by it. A
// client takes the link only if it was ready when the client chose, so nothing of its own is on the other.
func (g *shardLinks) hasLargeFor(c *Client) bool {
	w := g.worker
	if g.large == nil && g.shared != nil && w.Loop.Now() >= g.largeRetryAt && g.shard.Down() == nil && !w.closed {
		g.large, g.largeRetryAt = g.dial(), w.Loop.Now()+largeRedialPause
	}
	return g.large != nil && g.large.greeting == 0 && g.large.readyAt <= c.choseAt
}

// recallLarge is for the head of a client's only request, which has not been sent yet.
func (c *Client) recallLarge(head []byte) {
	if _, ok := c.worker.largeRequests[string(head)]; ok {
		c.chooseLinks(minLarge)
	}
}

func (w *Worker) rememberLarge(head []byte) {
	if w.largeRequests == nil || len(w.largeRequests) == maxLargeRequests {
		w.largeRequests = map[string]struct{}{}
	}
	w.largeRequests[string(head)] = struct{}{}
	w.largeTimer.Set(largeMemory)
}

// expectRequest lets the loop make room for the unfinished request, which then counts as memory in use.
func (c *Client) expectRequest(in []byte) {
	if size := c.Session.Needs(in); c.conn.Expect(size) {
		c.reserved = max(0, size-len(in))
	}
}

// An arrival is a reply of which a link has only a part so far. It counts against
// its client's limits as it comes, since one small request can ask for gigabytes.
type arrival struct {
	client *Client
	size   int
	// skipping says that the client is gone, and the reply is dropped as it comes. The
	// link stays in step, so other clients notice nothing.
	skipping bool
}

// arriving is told how much of a frame is unfinished, and returns how much of that
// the link need not keep.
func (l *Link) arriving(size int) (skipped int) {
	a := &l.arrival
	if a.client == nil && (size < accountStep || l.pending.len() == 0 || l.pending.first().call == nil) {
		return 0
	}
	if a.client != nil {
		a.client.incoming -= a.size
	}
	a.client, a.size = l.pending.first().reader(), size
	a.client.incoming += size
	a.client.review()
	if a.client == nil || l.pending.first().reader().phase != gone || size < maxInFlightBytes && !a.skipping {
		return 0
	}
	a.skipping = true
	return l.framer.Skip()
}

// arrived ends an arrival. If the reply was skipped it returns a failure in its place.
func (l *Link) arrived() (skipped *Failure) {
	a := l.arrival
	l.arrival = arrival{}
	a.client.incoming -= a.size
	if a.skipping {
		return l.worker.newFailure(metrics.ShardLost, l.shard, "its reply was dropped with the client")
	}
	return nil
}
