package relay

import (
	"iter"
	"log/slog"
	"maps"

	"github.com/ringproxy/ringproxy/config"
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
	Permit   *topology.Permit // nil if the file alone gives the layout
	Hot      *hotkeys.Sketch  // nil if it is off
	Slow     SlowLog

	pool         *Pool
	index        int // among the pool's workers
	protocol     Protocol
	clients      map[*Client]struct{}
	view         *view
	views        []*view  // the newest, and older ones still in use
	onOneView    []func() // called when only the newest is left
	toShards     map[shardAndMode]*shardLinks
	links        map[*Link]struct{}
	closed       bool
	coalesces    bool  // see Link.Read
	answering    *Link // whose replies are being handed out, if any
	spareBlocks  []*callBlock
	held         []*Client // with replies queued and not yet flushed
	holdTimer    *loop.Timer
	spareTimer   *loop.Timer
	sent         uint64 // requests, on all links
	spareSharers []*sharers
	// largeRequests is the heads of some whose replies were large, or nil.
	largeRequests map[string]struct{}
	largeTimer    *loop.Timer
	uncounted     metrics.Series // for calls that are not requests
}

// configure takes up the settings of the worker's layout.
func (w *Worker) configure(cfg *config.Pool) {
	if cfg.HotKeys == config.Off {
		w.Hot = nil
	} else if w.Hot == nil {
		w.Hot = new(hotkeys.Sketch)
	}
	w.Slow.configure(cfg.Slowlog)
	w.coalesces = *cfg.CoalesceReads
}

// IsUnsure reports whether the proxy may use no shard, since it cannot confirm its layout.
func (w *Worker) IsUnsure() bool { return w.Permit != nil && !w.Permit.ValidAt(w.Loop.Time()) }

// Clients yields this worker's clients.
func (w *Worker) Clients() iter.Seq[*Client] { return maps.Keys(w.clients) }

// Visit runs visit on each of the pool's workers, one after another and each on
// its own loop, and then done on this one.
func (w *Worker) Visit(visit func(*Worker), done func()) {
	resume := w.pool.pauseHandovers()
	var step func(i int)
	step = func(i int) {
		if i == len(w.pool.workers) {
			resume()
			w.Loop.Post(done)
			return
		}
		next := w.pool.workers[i]
		next.Loop.Post(func() { defer step(i + 1); visit(next) })
	}
	step(0)
}

func (w *Worker) admit(raw loop.RawConn, id int64) {
	c := &Client{
		ID: id, Since: w.Loop.Now(), Active: w.Loop.Now(), worker: w,
		Layout: w.Layout, view: w.view, toShards: w.view.linksFor(0), flow: flow{replySize: firstReplySize},
	}
	c.Addr, c.LocalAddr = raw.Addrs()
	var err error
	if c.conn, err = w.Loop.Attach(raw, c, &w.Counters.Traffic); err != nil {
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

// Worker returns the one that the client is on now.
func (c *Client) Worker() *Worker { return c.worker }
