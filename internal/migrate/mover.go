// Package migrate moves keys from an earlier placement to a new one. It knows no
// protocol: a Store does the work at the shards.
//
// Clients' commands run only on a key's new owner, and only once the key has left its
// earlier one. So if both have a copy, the new owner's is never the older.
//
// One goroutine, in Mover.Run, directs all of a proxy's moving, and in a fleet takes a
// lock for it. A Redis that sends a key waits for the receiver, so two that sent to
// each other at once would both stall: shards send together only if none also receives.
package migrate

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ringproxy/ringproxy/internal/pause"
	"github.com/ringproxy/ringproxy/internal/topology"
)

const (
	// batchKeys is the most keys in one move, which keeps its shards busy meanwhile.
	batchKeys   = 256
	overduePoll = 100 * time.Millisecond
)

// A Mover is the topology.Mover of one layout. It takes requests from the start, and
// acts on them once it is opened.
type Mover struct {
	layout   *topology.Layout
	newStore func() Store
	stores   map[*topology.Shard]Store // by source
	permit   *topology.Permit          // nil outside a fleet
	moved    *atomic.Int64
	unlocked time.Time

	mu      sync.Mutex
	queue   []*job
	closed  error     // why it is not open
	stuck   time.Time // since when SetClosed has had a reason
	retired bool
	wake    pause.Signal
}

type job struct {
	keys   []topology.Key
	done   func(error)
	hold   func(release func(), err error) // in place of the two above
	queued time.Time
}

func (j *job) fail(err error) {
	if j.hold != nil {
		j.hold(nil, err)
	} else {
		j.done(err)
	}
}

// NewMover returns a mover that adds the keys it moves to moved.
func NewMover(layout *topology.Layout, newStore func() Store, permit *topology.Permit, moved *atomic.Int64) *Mover {
	m := &Mover{
		layout: layout, newStore: newStore, stores: map[*topology.Shard]Store{}, permit: permit, moved: moved,
		closed: errors.New("not every proxy has stopped using the earlier layout"), wake: pause.NewSignal(),
	}
	for _, shard := range layout.Sources() {
		m.stores[shard] = newStore()
	}
	return m
}

// SetClosed opens the mover if why is nil. Requests wait for that up to the pool's timeout,
// and no longer wait at all once a reason has stood for so long.
func (m *Mover) SetClosed(why error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.closed = why; m.stuck.IsZero() && why != nil {
		m.stuck = time.Now()
	}
	m.wake.Send()
}

// Move implements topology.Mover.
func (m *Mover) Move(keys []topology.Key, done func(error)) { m.add(&job{keys: keys, done: done}) }

// Hold implements topology.Mover.
func (m *Mover) Hold(done func(release func(), err error)) { m.add(&job{hold: done}) }

func (m *Mover) add(j *job) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if j.queued = time.Now(); m.retired {
		// Soon rather than at once: the client asks again until it has the next layout.
		time.AfterFunc(time.Millisecond, func() { j.fail(topology.ErrRetired) })
		return
	}
	m.queue = append(m.queue, j)
	m.wake.Send()
}

// Run serves requests until ctx ends. It finishes the move that it has begun, so no key
// is in flight when it returns.
func (m *Mover) Run(ctx context.Context) {
	for ; ctx.Err() == nil; m.wake.Wait(ctx, overduePoll) {
		m.serve(context.WithoutCancel(ctx), m.take())
	}
	for _, store := range m.stores {
		_ = store.Settle(context.WithoutCancel(ctx)) // a shard that is down runs nothing
		store.Close()
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, j := range m.queue {
		j.fail(topology.ErrRetired)
	}
	m.queue, m.retired = nil, true
}

// take returns the jobs to do now. While it is closed, it fails those that are overdue.
func (m *Mover) take() (jobs []*job) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.closed == nil {
		jobs, m.queue = m.queue, nil
	}
	overdue := func(since time.Time) bool { return !since.IsZero() && time.Since(since) > m.layout.Config.Timeout }
	for len(m.queue) > 0 && (overdue(m.queue[0].queued) || overdue(m.stuck)) {
		m.queue[0].fail(m.closed)
		m.queue = m.queue[1:]
	}
	return jobs
}

// A leg is keys that go the same way.
type leg struct {
	from, to *topology.Shard
	db       int
}

func (m *Mover) legOf(key topology.Key) leg {
	from, to := m.layout.Route(key.DB, []byte(key.Name))
	return leg{from, to, key.DB}
}

func (m *Mover) serve(ctx context.Context, jobs []*job) {
	legs := map[leg][]string{}
	for _, j := range jobs {
		for _, key := range j.keys {
			way := m.legOf(key)
			legs[way] = append(legs[way], key.Name)
		}
	}
	failed := m.moveAll(ctx, legs)
	for _, j := range jobs {
		var err error
		for i := 0; len(failed) > 0 && err == nil && i < len(j.keys); i++ {
			err = failed[m.legOf(j.keys[i])]
		}
		if j.hold == nil {
			j.done(err)
		}
	}
	for _, j := range jobs {
		if j.hold != nil {
			m.hold(ctx, j)
		}
	}
}

func (m *Mover) moveAll(ctx context.Context, legs map[leg][]string) map[leg]error {
	bySource, together := map[*topology.Shard][]leg{}, m.permit == nil
	for way := range legs {
		bySource[way.from] = append(bySource[way.from], way)
	}
	for way := range legs {
		together = together && bySource[way.to] == nil
	}
	var mu sync.Mutex
	var sending sync.WaitGroup
	failed := map[leg]error{}
	for _, ways := range bySource {
		sending.Go(func() {
			for _, way := range ways {
				if err := m.moveLeg(ctx, way, legs[way]); err != nil {
					mu.Lock()
					failed[way] = fmt.Errorf("from shard '%s' to '%s': %s", way.from.Name, way.to.Name, topology.Cause(err))
					mu.Unlock()
				}
			}
		})
		if !together {
			sending.Wait()
		}
	}
	sending.Wait()
	return failed
}

func (m *Mover) moveLeg(ctx context.Context, way leg, keys []string) error {
	slices.Sort(keys) // MIGRATE would send a key twice
	for batch := range slices.Chunk(slices.Compact(keys), batchKeys) {
		if err := m.move(ctx, way, batch); err != nil {
			return err
		}
	}
	return nil
}

func (m *Mover) move(ctx context.Context, way leg, keys []string) error {
	if err := way.from.Down(); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, m.layout.Config.Timeout)
	defer cancel()
	store := m.stores[way.from]
	present, err := store.Present(ctx, way.from, way.db, keys)
	if present == 0 {
		return err
	}
	if err := way.to.Down(); err != nil {
		return err
	}
	return m.alone(ctx, []*topology.Shard{way.from}, func() error {
		err := store.Move(ctx, way.from, way.to, way.db, keys)
		if err == nil {
			m.moved.Add(int64(present))
		}
		return err
	})
}

func (m *Mover) hold(ctx context.Context, j *job) {
	ctx, cancel := context.WithTimeout(ctx, m.layout.Config.Timeout)
	defer cancel()
	if err := m.alone(ctx, m.layout.Sources(), func() error {
		for _, store := range m.stores {
			if err := store.Settle(ctx); err != nil {
				return err
			}
		}
		released := make(chan struct{})
		j.hold(func() { close(released) }, nil)
		<-released
		return nil
	}); err != nil {
		j.fail(err)
	}
}
