package relay

import (
	"errors"
	"slices"

	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// LookAhead is how many later requests of a pipeline have their keys fetched together
// with the one at the gate.
const LookAhead = 128

// A gate holds a client's request back while keys move. The request stays in the
// input, behind a call that has no reply, and is dispatched in the usual way once its
// keys are on their new owners. Under one layout a key never moves back.
type gate struct {
	keys    map[topology.Key]struct{}   // those that the last fetch has brought
	groups  map[topology.Group]struct{} // likewise
	failure *Failure
	// narrow is set when a fetch has failed, perhaps only for a later request's key.
	narrow  bool
	release func() // ends a hold
	holding bool   // a request is using that hold
}

func (c *Client) currentGate() *gate {
	if c.gate == nil {
		c.gate = &gate{}
	}
	return c.gate
}

// Has reports whether what a request needs is known to have left its earlier owners. The
// client's layout must have a Mover, here and in the gate's other methods.
func (c *Client) Has(need topology.Need) bool {
	g := c.currentGate()
	return hasAll(g.keys, need.Keys) && hasAll(g.groups, need.Groups)
}

func hasAll[T comparable](set map[T]struct{}, members []T) bool {
	return !slices.ContainsFunc(members, func(member T) bool { _, has := set[member]; return !has })
}

func setOf[T comparable](members []T) map[T]struct{} {
	set := make(map[T]struct{}, len(members))
	for _, member := range members {
		set[member] = struct{}{}
	}
	return set
}

// GateFailure returns, once, why the request at the gate cannot be run. It is the
// first thing to ask of each request.
func (c *Client) GateFailure() *Failure {
	g := c.currentGate()
	if g.holding {
		c.endHold()
	}
	failure := g.failure
	g.failure = nil
	return failure
}

// Fetch moves keys and then calls done, after which Has or GateFailure says how it went.
func (c *Client) Fetch(need topology.Need, done func()) { c.fetch(need, false, done) }

func (c *Client) fetch(need topology.Need, widened bool, done func()) {
	g := c.currentGate()
	c.Layout.Mover.Move(need, func(err error) {
		c.worker.Loop.Post(func() {
			if g.narrow = err != nil; err == nil {
				g.keys, g.groups = setOf(need.Keys), setOf(need.Groups)
			} else if !widened {
				c.noteOutcome(g, err)
			}
			done()
		})
	})
}

// Await is Fetch for a request that the session leaves unused. It is asked to Serve
// again afterwards. widen adds what the later requests of the pipeline need.
func (c *Client) Await(need topology.Need, widen func(*topology.Need)) {
	call, own := c.beginPause(), need.Size()
	if !c.currentGate().narrow {
		widen(&need)
	}
	c.fetch(need, need.Size() > own, func() { call.Finish(nil) })
}

// Still reports whether the next request can run with no key in flight, as one about all
// keys must. If not, the session leaves it unused and is asked to Serve again.
func (c *Client) Still() bool {
	g := c.currentGate()
	if !c.Settle() {
		return false
	}
	if g.holding = g.release != nil; g.holding {
		c.settling = true
		return true
	}
	call := c.beginPause()
	c.Layout.Mover.Hold(func(release func(), err error) {
		if !c.worker.Loop.Post(func() {
			g.release = release
			c.noteOutcome(g, err)
			call.Finish(nil)
			c.conn.Resume() // which ends the hold if the client cannot use it now
		}) && err == nil {
			release()
		}
	})
	return false
}

func (c *Client) beginPause() *Call {
	c.endHold()
	call := c.Begin(&c.worker.uncounted)
	call.Exclusive()
	c.stalled = true
	return call
}

func (c *Client) noteOutcome(g *gate, err error) {
	if err != nil && !errors.Is(err, topology.ErrRetired) {
		g.failure = &Failure{Reason: metrics.ShardDown, Cause: err.Error(),
			Reply: c.worker.protocol.AppendError(nil, "SHARDDOWN keys cannot be moved now ("+err.Error()+"); the request was not sent")}
	}
}

func (c *Client) endHold() {
	if g := c.gate; g != nil && g.release != nil {
		g.release()
		g.release, g.holding = nil, false
	}
}
