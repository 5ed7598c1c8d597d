package relay

import (
	"slices"
	"sync/atomic"

	"github.com/ringproxy/ringproxy/internal/loop"
)

// A client changes worker only with nothing in flight, unsent or leased, so no request of
// its can be overtaken and nothing of the old worker's refers to it.

const (
	// settleIn is how many reads a client has before it tries to leave, or tries again.
	settleIn = 16
	// maxHomeTries is in turns of the loop. A reply that is unsent takes one; a client that
	// is pinned for longer, by a scrape or a reload, stays where it is.
	maxHomeTries = 32
)

// Restless is for tests. It makes every client change worker as often as it may.
var Restless atomic.Bool

// place returns the worker that the client should be on.
func (c *Client) place() *Worker {
	w, p := c.worker, c.worker.pool
	switch {
	case Restless.Load():
		return p.workers[(slices.Index(p.workers, w)+1)%len(p.workers)]
	case p.crew == nil:
		return w
	case c.homeTries > 0 || p.crew.isSpread(w.Loop.Now()):
		return p.home(c.ID)
	}
	return p.workers[0]
}

// GoHome is for a request that will tie a busy client to its worker. Such clients are spread
// now, since they could not be later. If it reports false, the session must leave the
// request unused, and is asked to Serve again.
func (c *Client) GoHome() bool {
	if c.homeTries++; c.homeTries > maxHomeTries || c.place() == c.worker || !c.isFree() {
		return true
	}
	c.leaving = settlingToLeave
	return !c.prepareToLeave()
}

// prepareToLeave reports whether the client's input must wait, for the next worker to serve.
func (c *Client) prepareToLeave() bool {
	if c.reads++; c.leaving == staying && c.reads > settleIn && c.place() != c.worker {
		if c.reads = 0; c.isFree() {
			c.leaving = settlingToLeave
		}
	}
	if c.leaving == settlingToLeave && c.Settle() {
		// Not now: the loop may hold further input of its, and has its replies to send.
		c.leaving = aboutToLeave
		c.worker.Loop.Post(c.leave)
	}
	c.stalled = c.leaving != staying
	return c.stalled
}

// A departure is how far a client is on its way to another worker.
type departure uint8

const (
	staying departure = iota
	settlingToLeave
	aboutToLeave
)

func (c *Client) isFree() bool {
	return c.phase == serving && c.conn.CanDetach() && c.Session.IsPlain() && (c.gate == nil || c.gate.release == nil) &&
		!slices.ContainsFunc(c.leases, func(l *Link) bool { return l != nil })
}

func (c *Client) leave() {
	from, to := c.worker, c.place()
	c.leaving = staying
	from.pool.moving.Lock()
	defer from.pool.moving.Unlock()
	if from.pool.pins > 0 || to == from || c.calls > 0 || c.conn.Unsent() > 0 || c.view != from.view || !c.isFree() {
		c.conn.Resume()
		return
	}
	if c.held {
		from.held, c.held = slices.DeleteFunc(from.held, func(other *Client) bool { return other == c }), false
	}
	delete(from.clients, c)
	from.Counters.Clients--
	c.view.release()
	conn := c.conn.Detach()
	to.Loop.Post(func() { to.welcome(c, conn) }) // which runs, since a drain pins clients first
}

func (w *Worker) welcome(c *Client, conn loop.Detached) {
	c.worker, c.view, c.ports = w, w.view, w.view.portsFor(c.mode)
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

// pin keeps every client on its worker until unpin is called. Whatever is posted to the
// workers meanwhile finds each client exactly once, since arrivals were posted before it.
func (p *Pool) pin() (unpin func()) {
	add := func(n int) {
		p.moving.Lock()
		defer p.moving.Unlock()
		p.pins += n
	}
	add(1)
	return func() { add(-1) }
}
