package relay

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"time"

	"github.com/ringproxy/ringproxy/internal/loop"
	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/topology"
)

const (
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
	// Name is what it calls itself.
	Name string
	// Since and Active are when it connected and last sent, by the loop's clock.
	Since, Active time.Duration
	Session       Session
	// Layout is what the client routes by. Shard indexes are into it.
	Layout *topology.Layout
	// Untrusted keeps a client that has not logged in from using much memory.
	Untrusted bool
	// Listening says that the session has links to the layout's PubSubOnly shards.
	Listening bool
	// MindsQuietFailures closes it if a shard fails a request whose reply is dropped.
	MindsQuietFailures bool

	worker    *Worker
	conn      *loop.Conn
	view      *view
	mode      Mode
	toShards  []*shardLinks // by shard
	leases    []*Link       // by shard, once it has had any
	phase     phase
	gate      *gate // once keys have moved for it
	streaming *Link // that is not being read until the client has taken its replies

	oldest, newest *Call // in flight, or finished behind one that is
	calls          int
	blocks         callBlocks
	lastSent       uint64 // the number of its newest request, among the worker's
	choseAt        uint64 // that number, when it last chose its links
	heads          requestHeads
	flow

	reads   int // on this worker, or since it last tried to leave
	leaving departure
	// These are for MoveToAssignedWorker.
	keepsAssigned, waitedInVain bool
	handoverWait                *handoverWait

	carriesLarge bool // it uses the shared links for large values
	hungUp       bool // its input has ended
	inServe      bool
	stalled      bool // Serve stopped with input left, and must be resumed
	settling     bool // no call may begin until those in flight are over
	viewless     bool // it is gone, and no longer counts among its view's users
	held         bool // listed in worker.held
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
	c.mode, c.toShards = mode, c.view.linksFor(mode)
	c.switchLeases()
}

// Push sends a frame that answers no request. It follows the replies to all calls
// that have begun, apart from one that is Open.
func (c *Client) Push(frame []byte) {
	if c.phase >= quitting {
		return
	}
	// Pushes cannot be made to wait, so they have a limit of their own.
	switch c.pushed = c.untakenPushes() + len(frame); {
	case int64(c.pushed) > int64(c.Layout.Config.Limits.ClientMessages):
		c.Drop(metrics.MessageLimit)
	case c.oldest == nil || c.oldest.open:
		c.conn.Queue(frame)
		c.conn.Flush()
		c.account()
	default:
		c.Begin(&c.worker.uncounted).Finish(frame)
	}
}

// Drop kills a client that has passed a limit or would miss something, and says so.
func (c *Client) Drop(why metrics.Drop, details ...slog.Attr) {
	if c.phase != gone {
		c.countDrop(why, details...)
		c.Kill()
	}
}

func (c *Client) countDrop(why metrics.Drop, details ...slog.Attr) {
	details = append([]slog.Attr{slog.String("client", c.Addr), slog.String("reason", why.String())}, details...)
	c.worker.Log.LogAttrs(context.Background(), slog.LevelWarn, "client dropped", details...)
	c.worker.Counters.Dropped[why]++
}

// Delay is for a request that the session leaves unused. It is asked to Serve again after the time.
func (c *Client) Delay(d time.Duration) {
	call := c.beginPause()
	c.worker.Loop.NewTimer(func() { call.Finish(nil) }).Set(d)
}

// Quit closes the client once the calls it has begun are answered.
func (c *Client) Quit() {
	c.phase = max(c.phase, quitting)
	c.review()
}

// Kill closes the client now. Its calls in flight run on, unheard.
func (c *Client) Kill() {
	if c.phase == gone {
		return
	}
	c.phase = gone
	c.conn.Close()
	c.charge(0)
	for call := c.oldest; call != nil; call = call.next {
		call.unpark()
		call.Quiet = true
	}
	c.Session.Close()
	c.worker.forget(c)
	c.review()
}

func (c *Client) drain() {
	if c.phase == gone {
		return
	}
	c.phase = max(c.phase, draining)
	c.handoverWait.retry()
	c.Session.Leave(c.hungUp)
	c.review()
}

// Received implements loop.Handler.
func (c *Client) Received(in []byte) int {
	c.inServe = true
	if c.calls == 0 {
		c.Adopt()
		c.chooseLinks(len(in))
	}
	if c.stalled = false; len(in) > c.unused+c.ignored {
		c.Active = c.worker.Loop.Now()
	}
	accepted := in
	if c.phase != serving {
		accepted = in[:c.unused]
	}
	used := 0
	if !c.prepareToLeave() {
		used = c.Session.Serve(accepted)
	}
	if c.inServe = false; c.gate != nil && !c.gate.holding {
		c.endHold()
	}
	c.unused, c.ignored = len(accepted)-used, len(in)-len(accepted)
	if c.reserved = 0; c.unused >= accountStep && !c.stalled && c.phase == serving {
		c.expectRequest(accepted[used:])
	}
	if used > 0 && c.newest != nil {
		c.newest.endsBatch = true
		c.newest.size += used
		c.dispatched += used
	}
	c.review()
	return used
}

// Wrote implements loop.Handler.
func (c *Client) Wrote(int) {
	if c.pushed > 0 {
		c.pushed = c.untakenPushes()
	}
	if c.streaming != nil && c.conn.Unsent() < maxReplyBacklog/2 {
		c.resumeStream()
	}
	if c.leaving == obstructed && c.conn.Unsent() == 0 {
		c.handoverWait.retry()
	}
	c.review()
}

// Ended implements loop.Handler. As on Redis, requests that arrived whole are run
// even if nobody is left to read the replies.
func (c *Client) Ended(err error) {
	if !errors.Is(err, io.EOF) {
		c.worker.Log.Debug("client connection failed", "client", c.Addr, "error", err)
	}
	c.hungUp = true
	c.resumeStream() // a broken connection will report no more writes
	c.drain()
}

// review does whatever the client's state now calls for.
func (c *Client) review() {
	if c.inServe {
		return
	}
	if c.phase != gone {
		c.account()
	}
	if c.gate != nil && c.gate.holding && c.calls == 0 {
		c.endHold()
	}
	switch {
	case c.phase == gone:
		if c.calls == 0 {
			c.dropView()
		}
	case c.calls == 0 && c.view != c.worker.view:
		// It adopts in Received, since the session may be in the middle of something now.
		c.conn.Resume()
	case c.phase == serving || c.stalled && c.phase == draining:
		c.regulate()
	case c.calls > 0:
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
	c.conn.SetPaused(false)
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
