package relay

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/ringproxy/ringproxy/internal/topology"
)

var errRemoved = errors.New("it has left the pool")

// A view is a layout as one worker uses it.
//
// Each client routes by one view, and moves to a newer one only when it has nothing
// in flight. So a change of layout reorders nothing, and nobody waits for another
// client's slow request.
type view struct {
	worker   *Worker
	layout   *topology.Layout
	toShards map[Mode][]*shardLinks // by shard
	users    int
}

func (w *Worker) newView(layout *topology.Layout) *view {
	v := &view{worker: w, layout: layout, toShards: map[Mode][]*shardLinks{}, users: 1}
	w.views = append(w.views, v)
	return v
}

func (v *view) linksFor(mode Mode) []*shardLinks {
	if v.toShards[mode] == nil {
		for _, shard := range v.layout.Shards {
			v.toShards[mode] = append(v.toShards[mode], v.worker.linksTo(shard, mode))
		}
	}
	return v.toShards[mode]
}

func (v *view) release() {
	if v.users--; v.users > 0 {
		return
	}
	w := v.worker
	w.views = slices.DeleteFunc(w.views, func(other *view) bool { return other == v })
	inUse := map[*topology.Shard]bool{}
	for _, other := range w.views {
		for _, shard := range append(other.layout.Servers(), other.layout.PubSubOnly...) {
			inUse[shard] = true
		}
	}
	for l := range w.links {
		if !inUse[l.shard] {
			l.Close(errRemoved)
		}
	}
	for key := range w.toShards {
		if !inUse[key.shard] {
			delete(w.toShards, key)
		}
	}
	if len(w.views) == 1 {
		for _, settled := range w.onOneView {
			settled()
		}
		w.onOneView = nil
	}
}

func (c *Client) dropView() {
	if c.endHold(); !c.viewless {
		c.viewless = true
		c.view.release()
	}
}

// Swap gives every worker a new layout. Calls of Swap on pools that share loops must not overlap, nor may
// the loops stop meanwhile. The function that it returns waits until no client uses an older layout, or
// until ctx ends.
func (p *Pool) Swap(layout *topology.Layout) (drain func(ctx context.Context) error) {
	// The workers wait for each other, so that no request is routed the old way after
	// one that was routed the new way has been answered.
	resume := p.pauseHandovers()
	var arrived sync.WaitGroup
	arrived.Add(len(p.workers))
	unused := make(chan struct{}, len(p.workers))
	p.post(func(w *Worker) {
		arrived.Done()
		arrived.Wait()
		w.swap(layout, func() { unused <- struct{}{} })
	})
	arrived.Wait()
	resume() // a client that now arrives at a worker finds the new layout there
	return func(ctx context.Context) error {
		for range p.workers {
			select {
			case <-unused:
			case <-ctx.Done():
				return ctx.Err()
			}
		}
		return nil
	}
}

func (w *Worker) swap(layout *topology.Layout, unused func()) {
	old := w.view
	w.onOneView = append(w.onOneView, unused)
	w.view, w.Layout = w.newView(layout), layout
	w.configure(&layout.Config)
	for c := range w.clients {
		if c.calls == 0 || c.Layout.RoutesLike(layout) && !c.Listening {
			c.Adopt()
		} else {
			c.Session.Outdated()
		}
	}
	old.release()
}

// Adopt moves the client to the newest layout. The relay does that by itself once
// the client has nothing in flight; a session may do it sooner if its one call has
// nothing at any shard.
func (c *Client) Adopt() {
	old, w := c.view, c.worker
	if old == w.view || c.viewless {
		return
	}
	if c.Layout.Mover != w.Layout.Mover {
		c.endHold()
		c.gate = nil
	}
	c.view, c.Layout, c.toShards = w.view, w.Layout, w.view.linksFor(c.mode)
	c.view.users++
	leases := c.leases
	c.leases = nil
	for _, l := range leases {
		if l == nil {
			continue
		}
		if l.client = nil; slices.Contains(c.Layout.Shards, l.shard) {
			c.setPath(slices.Index(c.Layout.Shards, l.shard), l)
		}
	}
	c.Session.Adopted(old.layout, old.release)
	c.review()
}
