package relay

import (
	"sync/atomic"

	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/pause"
)

// accountStep is how much a client's memory must change to be worth an atomic
// addition. Ordinary traffic stays below it.
const accountStep = 16 << 10

// A Budget is what the clients of all pools share. Any goroutine may use it.
type Budget struct {
	maxClients, maxSockets, maxMemory atomic.Int64
	clients, sockets, memory          atomic.Int64
	exceeded                          pause.Signal
}

// NewBudget returns a budget that allows nothing until Set is called.
func NewBudget() *Budget { return &Budget{exceeded: pause.NewSignal()} }

// Set changes the limits. Sockets are those of clients and leases together.
func (b *Budget) Set(clients, sockets int, memory int64) {
	b.maxClients.Store(int64(clients))
	b.maxSockets.Store(int64(sockets))
	b.maxMemory.Store(memory)
	b.addMemory(0)
}

// Admit takes a place for a client, if there is one. Pool.Accept or Leave must follow.
func (b *Budget) Admit() bool {
	if !take(&b.clients, b.maxClients.Load()) {
		return false
	}
	if !take(&b.sockets, b.maxSockets.Load()) {
		b.clients.Add(-1)
		return false
	}
	return true
}

// Leave gives back a client's place.
func (b *Budget) Leave() {
	b.clients.Add(-1)
	b.sockets.Add(-1)
}

// IsCrowdedOut reports whether leases have taken the sockets that further clients would need, and most of all.
func (b *Budget) IsCrowdedOut() bool {
	clients := b.clients.Load()
	return clients < b.maxClients.Load() && b.sockets.Load() >= 2*clients
}

func take(used *atomic.Int64, limit int64) bool {
	if used.Add(1) > limit {
		used.Add(-1)
		return false
	}
	return true
}

// Memory returns the bytes that clients hold, and whether that is too much.
func (b *Budget) Memory() (used int64, over bool) {
	used = b.memory.Load()
	return used, used > b.maxMemory.Load()
}

// Exceeded signals when the memory may have gone over its limit.
func (b *Budget) Exceeded() <-chan struct{} { return b.exceeded }

func (b *Budget) addMemory(n int64) {
	if b.memory.Add(n) > b.maxMemory.Load() {
		b.exceeded.Send()
	}
}

// DropLargest drops the client that holds the most memory, in any of the pools. It
// reports false if no client holds any.
func DropLargest(pools []*Pool) bool {
	var largest *Client
	most := 0
	for _, p := range pools {
		defer p.pauseHandovers()()
		for _, w := range p.workers {
			w.Loop.Call(func() {
				for c := range w.clients {
					if c.accounted > most {
						largest, most = c, c.accounted
					}
				}
			})
		}
	}
	return largest != nil && largest.worker.Loop.Call(func() {
		if _, over := largest.worker.pool.budget.Memory(); over {
			largest.Drop(metrics.MemoryLimit)
		}
	})
}

// Keep adds n, which may be negative, to the bytes of requests that the session is
// keeping for later.
func (c *Client) Keep(n int) { c.kept += n }

// account checks the client against the limits.
func (c *Client) account() {
	requests, replies := c.Backlog()
	if change := requests + replies + c.reserved - c.accounted; change > -accountStep && change < accountStep {
		return
	}
	switch limits := &c.Layout.Config.Limits; {
	case int64(requests) > int64(limits.ClientRequests) || c.Untrusted && requests > maxUntrustedBacklog:
		c.Drop(metrics.RequestLimit)
	case int64(replies) > int64(limits.ClientReplies):
		c.Drop(metrics.ReplyLimit)
	default:
		c.charge(requests + replies + c.reserved)
	}
}

func (c *Client) charge(bytes int) {
	if bytes < accountStep {
		bytes = 0
	}
	c.worker.pool.budget.addMemory(int64(bytes - c.accounted))
	c.accounted = bytes
}
