package relay

import (
	"slices"
	"sync"

	"github.com/ringproxy/ringproxy/internal/loop"
)

// A client changes worker only with nothing in flight, unsent or leased, so no request of
// its can be overtaken and nothing of the old worker's refers to it.

// minReads is how many reads a client has before it tries to leave, or tries again.
const minReads = 16

// A departure is how far a client is on its way to another worker.
type departure uint8

const (
	staying departure = iota
	awaitingReplies
	aboutToLeave // leave has been posted
	obstructed   // see handoverWait
)

// A handoverWait is that of a client that must reach its assigned worker, for its replies to be sent
// and for a pause of handovers to end. Other clients just try again later.
//
// Pauses can overlap for ever, and a client need not read. So after a fifth of the pool's timeout it
// stays where it is.
type handoverWait struct {
	client   *Client // nil once the wait is over, when the client may be another loop's
	deadline *loop.Timer
}

// retry does nothing if the wait is nil.
func (w *handoverWait) retry() {
	if w != nil && w.client != nil && w.client.leaving == obstructed {
		w.client.leaveSoon()
	}
}

func (c *Client) beginHandoverWait() *handoverWait {
	if c.leaving = obstructed; c.handoverWait == nil {
		w := &handoverWait{client: c}
		w.deadline = c.worker.Loop.NewTimer(func() { c.waitedInVain = true; w.retry() })
		w.deadline.Set(c.Layout.Config.Timeout / 5)
		c.handoverWait = w
	}
	return c.handoverWait
}

func (c *Client) endHandoverWait() {
	if w := c.handoverWait; w != nil {
		w.deadline.Stop()
		w.client, c.handoverWait = nil, nil
	}
}

func (c *Client) wantedWorker() *Worker {
	w, p := c.worker, c.worker.pool
	switch {
	case p.balancer == nil:
		return w
	case c.keepsAssigned:
		return p.assigned(c.ID)
	}
	return p.choose(w.Loop.Now(), w, c.ID)
}

// MoveToAssignedWorker is for a request that will keep a busy client on one worker. Such clients
// are spread now, since they could not be later. If it reports false, the session must leave the
// request unused, and is asked to Serve again.
func (c *Client) MoveToAssignedWorker() bool {
	if c.keepsAssigned = true; c.waitedInVain || c.wantedWorker() == c.worker || !c.isFree() {
		return true
	}
	c.leaving = awaitingReplies
	return !c.prepareToLeave()
}

// prepareToLeave reports whether the client's input must wait, for the next worker to serve.
func (c *Client) prepareToLeave() bool {
	if c.reads++; c.leaving == staying && c.reads > minReads && c.wantedWorker() != c.worker {
		if c.reads = 0; c.isFree() {
			c.leaving = awaitingReplies
		}
	}
	if c.leaving == awaitingReplies && c.Settle() {
		c.leaveSoon()
	}
	c.stalled = c.leaving != staying
	return c.stalled
}

// leaveSoon does not leave now: the loop may hold further input of the client's, and has its
// replies to send.
func (c *Client) leaveSoon() {
	c.leaving = aboutToLeave
	c.worker.Loop.Post(c.leave)
}

func (c *Client) isFree() bool {
	return c.phase == serving && c.conn.CanDetach() && c.Session.IsPlain() && (c.gate == nil || c.gate.release == nil) &&
		!slices.ContainsFunc(c.leases, func(l *Link) bool { return l != nil })
}

func (c *Client) leave() {
	from, to, p := c.worker, c.wantedWorker(), c.worker.pool
	c.leaving = staying
	p.handovers.Lock()
	defer p.handovers.Unlock()
	switch canLeave := to != from && c.calls == 0 && c.view == from.view && c.isFree(); {
	case canLeave && c.conn.Unsent() == 0 && p.handovers.pauses == 0:
		c.endHandoverWait()
		c.handOver(to)
	case !canLeave || !c.keepsAssigned || c.waitedInVain:
		c.endHandoverWait()
		c.conn.Resume()
	case c.conn.Unsent() > 0:
		c.beginHandoverWait()
	default:
		wait := c.beginHandoverWait()
		p.handovers.onResume = append(p.handovers.onResume, func() { from.Loop.Post(wait.retry) })
	}
}

func (c *Client) handOver(to *Worker) {
	from := c.worker
	if c.held {
		from.held, c.held = slices.DeleteFunc(from.held, func(other *Client) bool { return other == c }), false
	}
	delete(from.clients, c)
	from.Counters.Clients--
	c.view.release()
	conn := c.conn.Detach()
	to.Loop.Post(func() { to.welcome(c, conn) }) // which runs, since a drain pauses handovers first
}

func (w *Worker) welcome(c *Client, conn loop.Detached) {
	c.worker, c.view, c.toShards = w, w.view, w.view.linksFor(c.mode)
	c.lastSent = 0
	w.view.users++
	w.clients[c] = struct{}{}
	w.Counters.Clients++
	w.Counters.Handovers++
	c.Session.Moved(w.protocol)
	var err error
	if c.conn, err = w.Loop.Adopt(conn, c, &w.Counters.Traffic); err != nil {
		w.Log.Warn("client dropped", "client", c.Addr, "error", err)
		c.Kill()
	}
}

// handovers orders a pool's handovers against the pauses of them.
type handovers struct {
	sync.Mutex
	pauses   int
	onResume []func()
}

// pauseHandovers keeps every client on its worker until resume is called. Whatever is posted to
// the workers meanwhile finds each client exactly once, since arrivals were posted before it.
func (p *Pool) pauseHandovers() (resume func()) {
	h := &p.handovers
	h.Lock()
	defer h.Unlock()
	h.pauses++
	return func() {
		h.Lock()
		defer h.Unlock()
		if h.pauses--; h.pauses == 0 {
			for _, retry := range h.onResume {
				retry()
			}
			h.onResume = nil
		}
	}
}
