package relay

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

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

	balancer  Balancer // nil if clients stay where they were accepted
	handovers handovers
	dialer    Dialer
}

// A Dialer connects to shards off the loops.
type Dialer interface {
	// Dial returns at once, and calls done on any goroutine.
	Dial(target topology.Target, timeout time.Duration, done func(loop.RawConn, error))
}

// PoolOptions are what a pool's workers are made from.
type PoolOptions struct {
	Loops    []*loop.Loop
	Layout   *topology.Layout
	Budget   *Budget
	Dialer   Dialer
	Balancer Balancer         // may be nil
	Permit   *topology.Permit // likewise
	Log      *slog.Logger
	// NewProtocol is called once for each worker.
	NewProtocol func(*Worker) Protocol
}

// NewPool puts a worker on each loop.
func NewPool(o PoolOptions) *Pool {
	p := &Pool{budget: o.Budget, balancer: o.Balancer, dialer: o.Dialer}
	for i, l := range o.Loops {
		w := &Worker{
			Loop: l, Layout: o.Layout, Counters: metrics.NewPool(), Log: o.Log, Permit: o.Permit,
			pool: p, index: i, clients: map[*Client]struct{}{}, toShards: map[shardAndMode]*shardLinks{}, links: map[*Link]struct{}{},
		}
		w.view = w.newView(o.Layout)
		w.configure(&o.Layout.Config)
		w.holdTimer, w.spareTimer = l.NewTimer(w.releaseHeld), l.NewTimer(w.expireSpares)
		w.largeTimer = l.NewTimer(func() { w.largeRequests = nil })
		w.protocol = o.NewProtocol(w)
		p.workers = append(p.workers, w)
	}
	return p
}

// Accept hands the connection of a client that the budget has admitted to a worker. It does
// not wait, so a loop may call it.
func (p *Pool) Accept(raw loop.RawConn) {
	id := p.lastID.Add(1)
	w := p.assigned(id)
	if p.balancer != nil && raw.IsMovable() {
		w = p.choose(loop.Clock(), w, id)
	}
	p.clients.Add(1)
	if raw.IsOn(w.Loop) {
		w.admit(raw, id)
	} else {
		w.admitSoon(raw, id)
	}
}

func (w *Worker) admitSoon(raw loop.RawConn, id int64) {
	if !w.Loop.Post(func() { w.admit(raw, id) }) {
		raw.Close()
		w.pool.left()
	}
}

// assigned takes the workers in turn.
func (p *Pool) assigned(id int64) *Worker { return p.workers[id%int64(len(p.workers))] }

func (p *Pool) choose(now time.Duration, current *Worker, id int64) *Worker {
	return p.workers[p.balancer.Choose(now, current.index, p.assigned(id).index, len(p.workers))]
}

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
	defer p.pauseHandovers()()
	sum := metrics.NewPool()
	for _, w := range p.workers {
		w.Loop.Call(func() { sum.Add(w.Counters) })
	}
	return sum
}

// Drain answers the requests that have been read and closes each client. When
// ctx ends it drops those that are left. Accept must not be called again.
func (p *Pool) Drain(ctx context.Context) {
	p.pauseHandovers() // for good
	p.eachClient((*Client).drain)
	stop := context.AfterFunc(ctx, func() { p.eachClient((*Client).Kill) })
	defer stop()
	p.clients.Wait()
}

// post runs f on each worker's loop, and does not wait.
func (p *Pool) post(f func(*Worker)) {
	for _, w := range p.workers {
		w.Loop.Post(func() { f(w) })
	}
}

func (p *Pool) eachClient(f func(*Client)) {
	p.post(func(w *Worker) {
		for c := range w.clients {
			f(c)
		}
	})
}

// CloseLinks fails every request that is at a shard, giving err as the cause.
func (p *Pool) CloseLinks(err error) { p.post(func(w *Worker) { w.closeLinks(err) }) }

// Close closes the links, and dials no more. The pool must have been drained.
func (p *Pool) Close() {
	for _, w := range p.workers {
		w.Loop.Call(func() {
			w.closed = true
			w.closeLinks(errDone)
		})
	}
}
