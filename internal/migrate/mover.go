// Package migrate moves keys from an earlier placement to a new one. It knows no
// protocol: a Store does the work at the shards.
//
// It rests on three rules, which package simulation holds it to:
//
//   - Clients use a key on its new owner only once its earlier owner has no copy.
//   - A copy is deleted only when another is proved to stand for it (move.transfer).
//   - A source is empty only when a whole pass over one run of it has found nothing (sweep.pass).
//
// Each source has its own goroutines, in Mover.Run, so one that stalls holds up no other.
package migrate

import (
	"context"
	"errors"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/ringproxy/ringproxy/internal/pause"
	"github.com/ringproxy/ringproxy/internal/topology"
)

const overduePoll = 100 * time.Millisecond

// A Mover is the topology.Mover of one layout. It takes requests from the start, and
// acts on them once it is opened.
type Mover struct {
	layout  *topology.Layout
	keeper  *Keeper
	permit  *topology.Permit // nil outside a fleet
	history *History
	sources map[string]*source // by name
	// turns has one for each source, which it holds while keys are in flight.
	turns *semaphore.Weighted

	mu      sync.Mutex
	waiting []waiting
	closed  error     // why it is not open
	stuck   time.Time // since when SetClosed has had a reason
	retired bool
	wake    pause.Signal
}

// A waiting is a hold, or a request that has come before the mover is open.
type waiting struct {
	start  func(context.Context)
	fail   func(error)
	queued time.Time
}

// NewMover returns a mover that carries on a history of the layout's plan.
func NewMover(layout *topology.Layout, keeper *Keeper, permit *topology.Permit, history *History) *Mover {
	m := &Mover{
		layout: layout, keeper: keeper, permit: permit, history: history, sources: map[string]*source{},
		turns:  semaphore.NewWeighted(int64(len(layout.Sources()))),
		closed: errors.New("not every proxy has stopped using the earlier layout"), wake: pause.NewSignal(),
	}
	for _, shard := range layout.Sources() {
		m.sources[shard.Name] = m.newSource(shard)
	}
	return m
}

// SetClosed opens the mover for good if why is nil. Requests wait for that up to the pool's
// timeout, and no longer wait at all once a reason has stood for so long.
func (m *Mover) SetClosed(why error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.closed == nil {
		return
	}
	if m.closed = why; why == nil {
		for _, shard := range m.layout.Sources() {
			m.sources[shard.Name].toList.wake.Send() // its index need follow no more writes
		}
	} else if m.stuck.IsZero() {
		m.stuck = time.Now()
	}
	m.wake.Send()
}

// Move implements topology.Mover.
func (m *Mover) Move(need topology.Need, done func(error)) {
	m.mu.Lock()
	isOpen := m.closed == nil
	m.mu.Unlock()
	if isOpen {
		m.dispatch(need, done)
	} else {
		m.wait(func(context.Context) { m.dispatch(need, done) }, done)
	}
}

// Hold implements topology.Mover.
func (m *Mover) Hold(done func(release func(), err error)) {
	m.wait(func(ctx context.Context) { m.hold(ctx, done) }, func(err error) { done(nil, err) })
}

func (m *Mover) wait(start func(context.Context), fail func(error)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.retired {
		failSoon(fail)
		return
	}
	m.waiting = append(m.waiting, waiting{start, fail, time.Now()})
	m.wake.Send()
}

// failSoon does not fail at once, since the client asks again until it has the next layout.
func failSoon(fail func(error)) {
	time.AfterFunc(time.Millisecond, func() { fail(topology.ErrRetired) })
}

// dispatch gives each source its part of a need.
func (m *Mover) dispatch(need topology.Need, done func(error)) {
	var sources []*source
	bySource := map[*source][]topology.Key{}
	for _, key := range need.Keys {
		from, _ := m.layout.Route(key.DB, key.Bytes())
		s := m.sources[from.Name]
		if bySource[s] = append(bySource[s], key); len(bySource[s]) == 1 {
			sources = append(sources, s)
		}
	}
	part := afterAll(1+len(bySource)+len(need.Groups), func(err error) {
		if err == nil {
			m.history.used.add(need.Keys)
		}
		done(err)
	})
	for _, s := range sources {
		s.toCheck.add(&job{keys: bySource[s], done: part})
	}
	for _, group := range need.Groups {
		m.sources[group.Source].toList.add(&job{group: group, done: part})
	}
	part(nil)
}

// afterAll returns a function whose n-th call passes on the first error of them all.
func afterAll(n int, done func(error)) func(error) {
	var mu sync.Mutex
	var first error
	return func(err error) {
		mu.Lock()
		if n--; first == nil {
			first = err
		}
		isLast := n == 0
		mu.Unlock()
		if isLast {
			done(first)
		}
	}
}

// Run serves requests until ctx ends. It finishes the moves that it has begun.
func (m *Mover) Run(ctx context.Context) {
	var working sync.WaitGroup
	for _, shard := range m.layout.Sources() {
		s := m.sources[shard.Name]
		working.Go(func() { s.check(ctx) })
		working.Go(func() { s.list(ctx) })
		working.Go(func() { s.carry(ctx) })
		working.Go(func() { s.stage(ctx) })
	}
	for ; ctx.Err() == nil; m.wake.Wait(ctx, overduePoll) {
		for _, w := range m.take() {
			w.start(ctx)
		}
	}
	working.Wait()
	m.mu.Lock()
	left := m.waiting
	m.waiting, m.retired = nil, true
	m.mu.Unlock()
	for _, w := range left {
		w.fail(topology.ErrRetired)
	}
}

// take returns what can start now. While it is closed, it fails what is overdue.
func (m *Mover) take() (ready []waiting) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.closed == nil {
		ready, m.waiting = m.waiting, nil
	}
	overdue := func(since time.Time) bool { return !since.IsZero() && time.Since(since) > m.layout.Config.Timeout }
	for len(m.waiting) > 0 && (overdue(m.waiting[0].queued) || overdue(m.stuck)) {
		m.waiting[0].fail(m.closed)
		m.waiting = m.waiting[1:]
	}
	return ready
}
