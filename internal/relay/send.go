package relay

import (
	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// A linkSet is a worker's shared links in one mode, by shard. They are dialled on
// first use.
type linkSet struct {
	mode  Mode
	links []*link
}

func (w *Worker) linksFor(mode Mode) *linkSet {
	set := w.shared[mode]
	if set == nil {
		set = &linkSet{mode: mode, links: make([]*link, len(w.Layout.Shards))}
		w.shared[mode] = set
	}
	return set
}

// Send queues a copy of request on the client's link to a shard. The outcome goes
// to the receiver, possibly before Send returns.
func (c *Client) Send(shard int, request []byte, to Receiver, call *Call, part int) {
	l := c.links.links[shard]
	if l == nil || l.state == linkClosed {
		if failure := c.Unreachable(shard); failure != nil {
			to.Receive(call, part, failure.Reply, failure)
			return
		}
		l = c.worker.dial(shard, c.links.mode)
		c.links.links[shard] = l
	}
	l.send(request, to, call, part)
}

// Unreachable returns the failure that a request to the shard would meet at once,
// if any, and counts it as met. An open link is used whatever the probes say.
func (c *Client) Unreachable(shard int) *Failure {
	w, l := c.worker, c.links.links[shard]
	var failure *Failure
	switch down := w.Layout.Shards[shard].Down(); {
	case l != nil && l.state != linkClosed:
		return nil
	case down != nil:
		failure = w.newFailure(metrics.ShardDown, w.Layout.Shards[shard], topology.Cause(down))
	case l != nil && w.Loop.Now() < l.retryAt:
		failure = l.refusal
	default:
		return nil
	}
	w.shardCounters[shard].Observe(0)
	w.shardCounters[shard].Errors[metrics.ShardDown]++
	return failure
}
