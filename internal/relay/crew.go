package relay

import (
	"sync"
	"sync/atomic"
	"time"
)

const (
	crewReview = 200 * time.Millisecond
	// These are in cores. Spread clients share fewer writes and cost more, hence the gap.
	spreadAbove = 0.75
	gatherBelow = 0.45
)

// A Crew decides whether busy clients are gathered on the first worker, where their requests
// share writes and wake-ups, or are spread over all because one could not keep up. Any
// worker may use it.
type Crew struct {
	cpuTime func() time.Duration
	spread  atomic.Bool
	due     atomic.Int64

	mu       sync.Mutex
	at, used time.Duration // of the last review
}

// NewCrew returns one that goes by the process's CPU time.
func NewCrew(cpuTime func() time.Duration) *Crew { return &Crew{cpuTime: cpuTime} }

func (c *Crew) isSpread(now time.Duration) bool {
	if int64(now) >= c.due.Load() && c.mu.TryLock() {
		defer c.mu.Unlock()
		if now-c.at >= crewReview {
			used := c.cpuTime()
			cores := float64(used-c.used) / float64(now-c.at)
			c.spread.Store(cores > spreadAbove || cores > gatherBelow && c.spread.Load())
			c.at, c.used = now, used
		}
		c.due.Store(int64(c.at + crewReview))
	}
	return c.spread.Load()
}
