package redis

import (
	"math/rand/v2"
	"sync"
)

const (
	// A shard's cursor from firstTicket on does not fit in the proxy's, and is replaced by a number that does.
	firstTicket = cursorLimit >> positionBits >> 1
	maxTickets  = 1 << 16
)

// longCursors are those that a pool's shards have given last. Any goroutine may use them.
type longCursors struct {
	mu       sync.Mutex
	byTicket map[uint64]uint64
	next     uint64
}

func ticket(serial uint64) uint64 { return firstTicket + serial%firstTicket }

func (c *longCursors) shorten(own uint64) uint64 {
	if own < firstTicket {
		return own
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.byTicket == nil { // another proxy's tickets are then unlikely to be these
		c.byTicket, c.next = map[uint64]uint64{}, maxTickets+rand.Uint64N(firstTicket)
	}
	c.next++
	delete(c.byTicket, ticket(c.next-maxTickets))
	c.byTicket[ticket(c.next)] = own
	return ticket(c.next)
}

// lengthen returns 0 for a ticket that it does not have.
func (c *longCursors) lengthen(short uint64) uint64 {
	if short < firstTicket {
		return short
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.byTicket[short]
}
