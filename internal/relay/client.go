package relay

import (
	"errors"
	"io"
	"time"

	"github.com/ringproxy/ringproxy/internal/loop"
)

const (
	// A client's requests wait undispatched while it has this many calls in
	// flight, or this many bytes of replies that it has not taken.
	maxInFlight     = 128
	maxReplyBacklog = 1 << 20
	// maxRequestBacklog is Redis's client-query-buffer-limit: a client with more
	// undispatched input is dropped.
	maxRequestBacklog = 1 << 30

	// maxPushBacklog is Redis's limit for subscribers. Pushes cannot be made to
	// wait, so a client that leaves more of them unread is dropped.
	maxPushBacklog = 32 << 20

	maxLinger  = 10 * time.Second
	lingerPoll = 20 * time.Millisecond
)

// A phase is how far a client is on its way out.
type phase uint8

const (
	serving   phase = iota
	draining        // serves the input that it has, takes no more, then closes
	quitting        // dispatches nothing more, and closes once it has been answered
	lingering       // has been answered, and closes once the replies have arrived
	gone
)

// A Client is one connection from an application.
type Client struct {
	ID              int64
	Addr, LocalAddr string
	// Since and Active are when it connected and last sent, by the loop's clock.
	Since, Active time.Duration
	Session       Session

	worker *Worker
	conn   *loop.Conn
	ports  []port
	leases []*Link // by shard, once it has had any
	phase  phase

	oldest, newest *Call // in flight, or finished behind one that is
	calls          int
	parked         int // bytes of finished replies that wait their turn
	pushed         int // at most this many of the bytes that it has not taken are pushes
	unused         int // bytes of input read and not dispatched

	hungUp   bool // its input has ended
	inServe  bool
	stalled  bool // Serve stopped with input left, and must be resumed
	settling bool // no call may begin until those in flight are over
	held     bool // listed in worker.held
}

// Ready reports whether another request may be dispatched. If not, the session
// is asked to Serve again when one may.
func (c *Client) Ready() bool {
	if c.phase >= quitting {
		return false
	}
	c.stalled = !c.hasRoom(maxInFlight)
	return !c.stalled
}

func (c *Client) hasRoom(calls int) bool {
	return c.calls < calls && !c.settling && c.parked+c.conn.Unsent() < maxReplyBacklog
}

// Settle reports whether the client has no call in flight. If it has, the session
// must leave its request unused, and is asked to Serve again when there is none.
func (c *Client) Settle() bool {
	if c.calls > 0 {
		c.settling, c.stalled = true, true
	}
	return c.calls == 0
}

// SetMode moves the client to other shared links. It must have settled before the
// current call began, or later requests could overtake earlier ones.
func (c *Client) SetMode(mode Mode) {
	c.ports = c.worker.portsFor(mode)
	c.switchLeases()
}

// Backlog returns the bytes of requests not yet dispatched and of replies not yet sent.
func (c *Client) Backlog() (requests, replies int) { return c.unused, c.parked + c.conn.Unsent() }

// Push sends a frame that answers no request. It follows the replies to all calls
// that have begun, apart from one that is Open.
func (c *Client) Push(frame []byte) {
	if c.phase >= quitting {
		return
	}
	_, backlog := c.Backlog()
	if c.pushed = min(c.pushed, backlog) + len(frame); c.pushed > maxPushBacklog {
		c.Drop("too many bytes of messages unread")
	} else if c.oldest == nil || c.oldest.open {
		c.conn.Queue(frame)
		c.conn.Flush()
	} else {
		c.Begin(&c.worker.uncounted).Finish(frame)
	}
}

// Drop kills a client that has passed a limit, and logs why.
func (c *Client) Drop(why string) {
	c.worker.Log.Warn("client dropped", "client", c.Addr, "reason", why)
	c.Kill()
}

// Quit closes the client once the calls it has begun are answered.
func (c *Client) Quit() {
	c.phase = max(c.phase, quitting)
	c.review()
}

// Kill closes the client now. Its calls in flight run on, unheard.
func (c *Client) Kill() {
	if c.phase != gone {
		c.phase = gone
		c.conn.Close()
		c.Session.Close()
		c.worker.forget(c)
	}
}

func (c *Client) drain() {
	if c.phase == gone {
		return
	}
	c.phase = max(c.phase, draining)
	c.Session.Leave(c.hungUp)
	c.review()
}

// Received implements loop.Handler.
func (c *Client) Received(in []byte) int {
	c.Active, c.stalled = c.worker.Loop.Now(), false
	accepted := in
	if c.phase != serving {
		accepted = in[:c.unused]
	}
	c.inServe = true
	used := c.Session.Serve(accepted)
	c.inServe = false
	c.unused = len(accepted) - used
	if used > 0 && c.newest != nil {
		c.newest.endsBatch = true
	}
	if len(in)-used > maxRequestBacklog {
		c.Drop("too many bytes of requests waiting")
	}
	c.review()
	return used
}

// Wrote implements loop.Handler.
func (c *Client) Wrote(int) { c.review() }

// Ended implements loop.Handler. As on Redis, requests that arrived whole are run
// even if nobody is left to read the replies.
func (c *Client) Ended(err error) {
	if !errors.Is(err, io.EOF) {
		c.worker.Log.Debug("client connection failed", "client", c.Addr, "error", err)
	}
	c.hungUp = true
	c.drain()
}

// review resumes or closes the client if the time has come. It resumes with half
// the window free, so that requests go out in batches.
func (c *Client) review() {
	switch {
	case c.phase == gone || c.inServe:
	case c.stalled && c.phase < quitting:
		if c.hasRoom(maxInFlight / 2) {
			c.conn.Resume()
		}
	case c.phase == serving || c.calls > 0:
	case c.conn.Unsent() > 0:
		c.conn.Flush()
	case c.hungUp:
		c.Kill()
	case c.phase != lingering:
		c.linger()
	}
}

// linger closes a client that may still be sending. Its next byte to a closed
// socket would draw a reset, which drops the replies that are still on their way.
func (c *Client) linger() {
	c.phase = lingering
	deadline := c.worker.Loop.Now() + maxLinger
	var timer *loop.Timer
	timer = c.worker.Loop.NewTimer(func() {
		if c.conn.EndOutput() || c.worker.Loop.Now() > deadline {
			c.Kill()
		} else {
			timer.Set(lingerPoll)
		}
	})
	timer.Set(0)
}
