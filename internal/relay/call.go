package relay

import (
	"time"

	"github.com/ringproxy/ringproxy/internal/hotkeys"
	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/topology"
)

const (
	// Replies are held back until the batch of requests that arrived with theirs
	// is answered, which saves a write for each shard involved. These bound the
	// wait, and the size beyond which it saves nothing.
	maxHold      = 2 * time.Millisecond
	maxHeldBytes = 32 << 10
)

// A Call is one client request, from its dispatch until its reply is written. It
// must not be used after Finish or Fail.
type Call struct {
	// Tag is for the protocol's own use.
	Tag uint64
	// Quiet drops the reply.
	Quiet bool

	finished, endsBatch, open, blocks, slow, ownsReply bool
	headSize                                           uint16 // see KeepHead

	client         *Client
	done           func(Outcome) // for a subcall
	next           *Call
	block          *callBlock
	series         *metrics.Series
	arrived, began time.Duration

	size   int    // of the batch of requests that it ends
	reply  []byte // parked until the calls before it finish
	headAt int
	shard  *topology.Shard // that answered a slow one
}

// Begin takes the next place in the client's order of replies. The call is
// counted in series when it finishes.
func (c *Client) Begin(series *metrics.Series) *Call {
	w := c.worker
	call := c.blocks.add(w, c.calls)
	call.client, call.series, call.began, call.arrived = c, series, w.Loop.Now(), c.Active
	if c.newest == nil {
		c.oldest = call
	} else {
		c.newest.next = call
	}
	c.newest = call
	c.calls++
	return call
}

// An Outcome is how a subcall ended.
type Outcome struct {
	Reply  []byte
	Failed bool
	Reason metrics.Reason // if it failed
}

// Subcall returns a call that is one step of another, and ends by calling done.
// The reply is valid until done returns or begins another step.
func (c *Client) Subcall(done func(Outcome)) *Call { return &Call{client: c, done: done} }

// End gives the call a subcall's outcome.
func (call *Call) End(o Outcome) {
	if o.Failed {
		call.Fail(o.Reason, o.Reply)
	} else {
		call.Finish(o.Reply)
	}
}

// Exclusive makes the client's later requests wait until this call has finished.
// For a subcall that is up to the call that it is a step of.
func (call *Call) Exclusive() {
	if call.done == nil {
		call.client.settling = true
	}
}

// Open lets pushes go ahead of the call's reply. Any calls in flight before it must be open too.
func (call *Call) Open() { call.open = true }

// Block is Exclusive and Open for a call that may wait for any time.
func (call *Call) Block() {
	call.Exclusive()
	call.open, call.blocks = true, true
}

// Fail is Finish for an error reply.
func (call *Call) Fail(reason metrics.Reason, reply []byte) {
	if call.done != nil {
		call.done(Outcome{Reply: reply, Failed: true, Reason: reason})
		return
	}
	if call.series.Errors[reason]++; reason != metrics.ShardError {
		call.noteError(reason, reply)
	}
	if c := call.client; call.Quiet && c.MindsQuietFailures && reason <= metrics.ShardLost && c.phase < quitting {
		c.countDrop(metrics.QuietFailure)
		c.phase = quitting
	}
	call.Finish(reply)
}

// Finish answers the call with a copy of reply.
func (call *Call) Finish(reply []byte) {
	if call.done != nil {
		call.done(Outcome{Reply: reply})
		return
	}
	c := call.client
	now := c.worker.Loop.Now()
	call.series.Observe(now - call.began)
	if now-call.arrived >= c.worker.Slow.After && !call.blocks && call.headSize > 0 {
		call.slow, call.shard = true, c.worker.answeringShard()
	}
	if len(reply) >= hotkeys.MinReply {
		call.noteLarge(len(reply))
	}
	c.replySize = max(len(reply), c.replySize-c.replySize/4)
	if call.Quiet {
		reply = nil
	}
	if call != c.oldest {
		call.finished = true
		call.park(reply)
		c.parked += len(reply)
		if len(reply) >= accountStep {
			c.review()
		}
		return
	}
	c.conn.Queue(reply)
	batchDone := c.retire()
	for c.oldest != nil && c.oldest.finished {
		c.conn.Queue(c.oldest.reply)
		c.parked -= len(c.oldest.reply)
		c.oldest.unpark()
		batchDone = c.retire() || batchDone
	}
	if batchDone || c.conn.Unsent() >= maxHeldBytes {
		c.conn.Flush()
	} else if !c.held {
		c.worker.hold(c)
	}
	c.review()
}

// retire recycles the oldest call, and reports whether that ends a batch.
func (c *Client) retire() bool {
	call, w := c.oldest, c.worker
	if call.slow {
		c.logSlow(call)
	}
	c.oldest = call.next
	c.dispatched -= call.size
	c.heads.unneeded += int(call.headSize)
	if c.calls--; c.calls == 0 {
		c.newest, c.settling = nil, false
		c.heads.release(&w.Loop.Buffers)
	}
	batchDone := call.endsBatch || c.calls == 0
	*call = Call{}
	c.blocks.removeOldest(w, c.calls)
	return batchDone
}

func (w *Worker) hold(c *Client) {
	c.held = true
	w.held = append(w.held, c)
	if !w.holdTimer.IsSet() {
		w.holdTimer.Set(maxHold)
	}
}

func (w *Worker) releaseHeld() {
	for _, c := range w.held {
		c.held = false
		c.conn.Flush()
	}
	clear(w.held)
	w.held = w.held[:0]
}
