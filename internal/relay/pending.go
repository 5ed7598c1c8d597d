package relay

import (
	"sort"
	"time"
)

// A recipient is who gets the outcome of a request.
type recipient struct {
	to   Receiver
	call *Call
	part int
}

// A pending is a request that a link owes an outcome.
type pending struct {
	recipient
	sharers *sharers // or nil
	sent    time.Duration
	end     int64 // the offset in the link's stream just after the request
	waits   bool  // exempt from the timeout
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

func (q *queue) last() *pending { return q.at(q.count - 1) }

func (q *queue) at(i int) *pending { return &q.slots[(q.head+i)&(len(q.slots)-1)] }

// endingAt is for an offset at which one does end.
func (q *queue) endingAt(end int64) *pending {
	return q.at(sort.Search(q.count, func(i int) bool { return q.at(i).end >= end }))
}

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
