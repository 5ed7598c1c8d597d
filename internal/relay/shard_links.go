package relay

import (
	"slices"
	"time"

	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// shardLinks is where a worker gets its links to one shard in one mode.
type shardLinks struct {
	worker   *Worker
	shard    *topology.Shard
	counters *metrics.Shard
	mode     Mode
	shared   *Link   // dialled on first use
	large    *Link   // likewise, for clients that carry large values
	spares   []*Link // private links not in use, the longest idle first

	// After a failed handshake, requests fail with refusal until retryAt.
	refusal *Failure
	retryAt time.Duration
	// largeRetryAt is when the link for large values may be dialled again.
	largeRetryAt time.Duration
}

type shardAndMode struct {
	shard *topology.Shard
	mode  Mode
}

func (w *Worker) linksTo(shard *topology.Shard, mode Mode) *shardLinks {
	key := shardAndMode{shard, mode}
	if w.toShards[key] == nil {
		w.toShards[key] = &shardLinks{worker: w, shard: shard, counters: w.Counters.Shard(shard.Name), mode: mode}
	}
	return w.toShards[key]
}

// sharedLink uses an open link whatever the probes say.
func (g *shardLinks) sharedLink(c *Client) (*Link, *Failure) {
	if c.carriesLarge && g.hasLargeFor(c) {
		return g.large, nil
	}
	if g.shared == nil {
		if failure := g.obstacle(); failure != nil {
			return nil, failure
		}
		g.shared = g.dial()
	}
	return g.shared, nil
}

// obstacle returns why no link should be dialled now, and counts the request that
// therefore fails.
func (g *shardLinks) obstacle() *Failure {
	failure := g.refusal
	down := g.shard.Down()
	if g.worker.closed {
		down = errDone
	} else if g.worker.IsUnsure() {
		down = g.worker.Permit.Lack()
	}
	if down != nil {
		failure = g.worker.newFailure(metrics.ShardDown, g.shard, topology.Cause(down))
	} else if g.worker.Loop.Now() >= g.retryAt {
		return nil
	}
	return g.count(failure)
}

func (g *shardLinks) count(failure *Failure) *Failure {
	g.counters.Observe(0)
	g.counters.Errors[metrics.ShardDown]++
	return failure
}

func (g *shardLinks) forget(l *Link) {
	if g.shared == l {
		g.shared = nil
	}
	if g.large == l {
		g.large = nil
	}
	if i := slices.Index(g.spares, l); i >= 0 {
		g.spares = slices.Delete(g.spares, i, i+1)
	}
}

// Link returns the client's one path to a shard, or why it has none. The link is
// good until the caller returns to the loop.
func (c *Client) Link(shard int) (*Link, *Failure) {
	if l := c.Leased(shard); l != nil {
		return l, nil
	}
	return c.SharedLink(shard)
}

// SharedLink is Link for a request that must get past the client's private path.
func (c *Client) SharedLink(shard int) (*Link, *Failure) { return c.toShards[shard].sharedLink(c) }

// ReplicaLink returns a shared link to the shard's replica, or nil if there is none
// to use. Requests on it are not ordered against those on the client's path.
func (c *Client) ReplicaLink(shard int) *Link {
	replica := c.Layout.Shards[shard].Replica
	// A key that has just moved may not have reached its new owner's replica.
	if replica == nil || !replica.Up() || c.Layout.Mover != nil {
		return nil
	}
	l, _ := c.SharedLinkTo(replica)
	return l
}

// SharedLinkTo is SharedLink for a server that may be only in the worker's newest layout.
func (c *Client) SharedLinkTo(shard *topology.Shard) (*Link, *Failure) {
	return c.worker.linksTo(shard, c.mode).sharedLink(c)
}
