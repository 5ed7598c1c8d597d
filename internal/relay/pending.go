package relay

import "time"

// A pending is a request that a link owes an outcome.
type pending struct {
	to    Receiver
	call  *Call
	part  int
	sent  time.Duration
	end   int64 // the offset in the link's stream just after the request
	waits bool  // exempt from the timeout
}

// maxIdleQueue is the most slots that an empty queue keeps.
const maxIdleQueue = 4096

// A queue is a growing ring buffer of pendings, whose size is a power of two.
type queue struct {
	slots       []pending
	head, count int
}

func (q *queue) len() int { return q.count }

func (q *queue) first() *pending { return &q.slots[q.head] }

func (q *queue) last() *pending { return &q.slots[(q.head+q.count-1)&(len(q.slots)-1)] }

// push adds an empty slot at the end, for the caller to fill.
func (q *queue) push() *pending {
	if q.count == len(q.slots) {
		grown := make([]pending, max(4, 2*q.count))
		n := copy(grown, q.slots[q.head:])
		copy(grown[n:], q.slots[:q.head])
		q.slots, q.head = grown, 0
	}
	q.count++
	return q.last()
}

func (q *queue) pop() {
	q.slots[q.head] = pending{}
	q.head = (q.head + 1) & (len(q.slots) - 1)
	if q.count--; q.count == 0 {
		// Starting over keeps a busy link within a few cache lines.
		if q.head = 0; len(q.slots) > maxIdleQueue {
			q.slots = nil
		}
	}
}
