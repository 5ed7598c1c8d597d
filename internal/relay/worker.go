package relay

import (
	"iter"
	"log/slog"
	"maps"
	"net"

	"github.com/ringproxy/ringproxy/internal/hotkeys"
	"github.com/ringproxy/ringproxy/internal/loop"
	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/topology"
)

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

func (w *Worker) closeLinks(err error) {
	for l := range w.links {
		l.Close(err)
	}
}
