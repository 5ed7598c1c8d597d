package relay

import (
	"context"
	"iter"
	"log/slog"
	"maps"
	"net"
	"sync"
	"sync/atomic"

	"github.com/ringproxy/ringproxy/internal/hotkeys"
	"github.com/ringproxy/ringproxy/internal/loop"
	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// A Pool is one pool's workers. Any goroutine that is not a loop may use it.
type Pool struct {
	workers   []*Worker
	budget    *Budget
	lastID    atomic.Int64
	slowCount atomic.Int64
	clients   sync.WaitGroup

	crew   *Crew      // nil if clients stay where they were accepted
	moving sync.Mutex // orders handovers against pins
	pins   int

	dialing   sync.WaitGroup
	dialCtx   context.Context
	stopDials context.CancelFunc
}

// NewPool puts a worker on each loop, with a Protocol of its own.
func NewPool(loops []*loop.Loop, layout *topology.Layout, budget *Budget, crew *Crew, permit *topology.Permit, log *slog.Logger,
	newProtocol func(*Worker) Protocol,
) *Pool {
	p := &Pool{budget: budget, crew: crew}
	p.dialCtx, p.stopDials = context.WithCancel(context.Background())
	for _, l := range loops {
		w := &Worker{
			Loop: l, Layout: layout, Counters: metrics.NewPool(), Log: log, Permit: permit,
			pool: p, clients: map[*Client]struct{}{}, ports: map[portKey]*port{}, links: map[*Link]struct{}{},
		}
		w.view = w.newView(layout)
		w.observeBy(&layout.Config)
		w.holdTimer, w.spareTimer = l.NewTimer(w.releaseHeld), l.NewTimer(w.expireSpares)
		w.protocol = newProtocol(w)
		p.workers = append(p.workers, w)
	}
	return p
}

// Accept hands the connection of a client that the budget has admitted to a worker.
func (p *Pool) Accept(nc net.Conn) {
	id := p.lastID.Add(1)
	w := p.home(id)
	if p.crew != nil && loop.IsMovable(nc) && !p.crew.isSpread(loop.Clock()) {
		w = p.workers[0]
	}
	p.clients.Add(1)
	if !w.Loop.Post(func() { w.admit(nc, id) }) {
		_ = nc.Close()
		p.left()
	}
}

// home takes the workers in turn.
func (p *Pool) home(id int64) *Worker { return p.workers[id%int64(len(p.workers))] }

func (p *Pool) left() {
	p.budget.Leave()
	p.clients.Done()
}

// CountDrop counts a client that was refused before it reached a worker.
func (p *Pool) CountDrop(why metrics.Drop) {
	p.workers[0].Loop.Post(func() { p.workers[0].Counters.Dropped[why]++ })
}

// Counters adds up the workers' counters.
func (p *Pool) Counters() *metrics.Pool {
	defer p.pin()()
	sum := metrics.NewPool()
	for _, w := range p.workers {
		w.Loop.Call(func() { sum.Add(w.Counters) })
	}
	return sum
}

// Drain answers the requests that have been read and closes each client. When
// ctx ends it drops those that are left. Accept must not be called again.
func (p *Pool) Drain(ctx context.Context) {
	p.pin() // for good
	p.eachClient((*Client).drain)
	stop := context.AfterFunc(ctx, func() { p.eachClient((*Client).Kill) })
	defer stop()
	p.clients.Wait()
}

func (p *Pool) eachClient(f func(*Client)) {
	for _, w := range p.workers {
		w.Loop.Post(func() {
			for c := range w.clients {
				f(c)
			}
		})
	}
}

// Close closes the links and ends the dials in progress. The pool must have been
// drained.
func (p *Pool) Close() {
	p.stopDials()
	for _, w := range p.workers {
		w.Loop.Call(func() {
			w.closed = true
			for l := range w.links {
				l.Close(errDone)
			}
		})
	}
	p.dialing.Wait()
}

// A Worker serves one pool on one loop.
type Worker struct {
	Loop *loop.Loop
	// Layout is the newest. A client routes by its own.
	Layout   *topology.Layout
	Counters *metrics.Pool
	Log      *slog.Logger
	Permit   *topology.Permit // nil outside a fleet
	Hot      *hotkeys.Sketch  // nil if it is off
	Slow     SlowLog

	pool       *Pool
	protocol   Protocol
	clients    map[*Client]struct{}
	view       *view
	views      []*view  // the newest, and older ones still in use
	onOneView  []func() // called when only the newest is left
	ports      map[portKey]*port
	links      map[*Link]struct{}
	closed     bool
	answering  *topology.Shard // whose replies are being handed out, if any
	spareCalls []*Call
	held       []*Client // with replies queued and not yet flushed
	holdTimer  *loop.Timer
	spareTimer *loop.Timer
	uncounted  metrics.Series // for calls that are not requests
}

func (w *Worker) isUnsure() bool { return w.Permit != nil && !w.Permit.ValidAt(w.Loop.Time()) }

// Clients yields this worker's clients.
func (w *Worker) Clients() iter.Seq[*Client] { return maps.Keys(w.clients) }

// Visit runs visit on each of the pool's workers, one after another and each on
// its own loop, and then done on this one.
func (w *Worker) Visit(visit func(*Worker), done func()) {
	unpin := w.pool.pin()
	var step func(i int)
	step = func(i int) {
		if i == len(w.pool.workers) {
			unpin()
			w.Loop.Post(done)
			return
		}
		next := w.pool.workers[i]
		next.Loop.Post(func() { defer step(i + 1); visit(next) })
	}
	step(0)
}

func (w *Worker) admit(nc net.Conn, id int64) {
	c := &Client{
		ID: id, Addr: describe(nc.RemoteAddr(), nc), LocalAddr: describe(nc.LocalAddr(), nc),
		Since: w.Loop.Now(), Active: w.Loop.Now(), worker: w,
		Layout: w.Layout, view: w.view, ports: w.view.portsFor(0), flow: flow{replySize: firstReplySize},
	}
	var err error
	if c.conn, err = w.Loop.Attach(nc, c, &w.Counters.Traffic); err != nil {
		w.Log.Debug("client not admitted", "error", err)
		w.pool.left()
		return
	}
	w.view.users++
	c.Session = w.protocol.NewSession(c)
	w.clients[c] = struct{}{}
	w.Counters.Clients++
	w.Counters.Accepted++
}

// describe words one end of a connection. Both ends of a unix socket go by its path.
func describe(addr net.Addr, nc net.Conn) string {
	if addr == nil || addr.Network() == "unix" {
		return nc.LocalAddr().String() + ":0"
	}
	return addr.String()
}

func (w *Worker) forget(c *Client) {
	delete(w.clients, c)
	w.Counters.Clients--
	w.pool.left()
}
