package relay

import (
	"sync"
	"sync/atomic"
	"time"
)

const (
	balanceEvery = 200 * time.Millisecond
	// These are in cores. Spread clients share fewer writes and cost more, hence the gap.
	spreadAbove = 0.75
	gatherBelow = 0.45
)

// A Balancer says which worker a client should be on. Any goroutine may use it.
type Balancer interface {
	// Choose is given the worker that the client is on, and the one that it was assigned in turn.
	Choose(now time.Duration, current, assigned, workers int) int
}

// A CPUBalancer gathers clients on the first worker, where their requests share writes and
// wake-ups. It spreads them over all once one could not keep up.
type CPUBalancer struct {
	cpuTime func() time.Duration
	spread  atomic.Bool
	due     atomic.Int64

	mu       sync.Mutex
	at, used time.Duration // of the last review
}

// NewCPUBalancer returns one that goes by the process's CPU time.
func NewCPUBalancer(cpuTime func() time.Duration) *CPUBalancer { return &CPUBalancer{cpuTime: cpuTime} }

// Choose implements Balancer.
func (c *CPUBalancer) Choose(now time.Duration, _, assigned, _ int) int {
	if c.isSpread(now) {
		return assigned
	}
	return 0
}

func (c *CPUBalancer) isSpread(now time.Duration) bool {
	if int64(now) >= c.due.Load() && c.mu.TryLock() {
		defer c.mu.Unlock()
		if now-c.at >= balanceEvery {
			used := c.cpuTime()
			cores := float64(used-c.used) / float64(now-c.at)
			c.spread.Store(cores > spreadAbove || cores > gatherBelow && c.spread.Load())
			c.at, c.used = now, used
		}
		c.due.Store(int64(c.at + balanceEvery))
	}
	return c.spread.Load()
}
