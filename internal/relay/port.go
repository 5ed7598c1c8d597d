package relay

import (
	"slices"
	"time"

	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// A port is where a worker gets its links to one shard in one mode.
type port struct {
	worker   *Worker
	shard    *topology.Shard
	counters *metrics.Shard
	mode     Mode
	shared   *Link   // dialled on first use
	spares   []*Link // private links not in use, the longest idle first

	// After a failed handshake, requests fail with refusal until retryAt.
	refusal *Failure
	retryAt time.Duration
}

type portKey struct {
	shard *topology.Shard
	mode  Mode
}

func (w *Worker) port(shard *topology.Shard, mode Mode) *port {
	key := portKey{shard, mode}
	if w.ports[key] == nil {
		w.ports[key] = &port{worker: w, shard: shard, counters: w.Counters.Shard(shard.Name), mode: mode}
	}
	return w.ports[key]
}

// sharedLink uses an open link whatever the probes say.
func (p *port) sharedLink() (*Link, *Failure) {
	if p.shared == nil {
		if failure := p.obstacle(); failure != nil {
			return nil, failure
		}
		p.shared = p.dial()
	}
	return p.shared, nil
}

// obstacle returns why no link should be dialled now, and counts the request that
// therefore fails.
func (p *port) obstacle() *Failure {
	failure := p.refusal
	down := p.shard.Down()
	if p.worker.closed {
		down = errDone
	} else if p.worker.isUnsure() {
		down = topology.ErrUnsure
	}
	if down != nil {
		failure = p.worker.newFailure(metrics.ShardDown, p.shard, topology.Cause(down))
	} else if p.worker.Loop.Now() >= p.retryAt {
		return nil
	}
	return p.count(failure)
}

func (p *port) count(failure *Failure) *Failure {
	p.counters.Observe(0)
	p.counters.Errors[metrics.ShardDown]++
	return failure
}

func (p *port) forget(l *Link) {
	if p.shared == l {
		p.shared = nil
	}
	if i := slices.Index(p.spares, l); i >= 0 {
		p.spares = slices.Delete(p.spares, i, i+1)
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
func (c *Client) SharedLink(shard int) (*Link, *Failure) { return c.ports[shard].sharedLink() }

// ReplicaLink returns a shared link to the shard's replica, or nil if there is none
// to use. Requests on it are not ordered against those on the client's path.
func (c *Client) ReplicaLink(shard int) *Link {
	replica := c.Layout.Shards[shard].Replica
	// A key that has just moved may not have reached its new owner's replica.
	if replica == nil || !replica.Up() || c.Layout.Mover != nil {
		return nil
	}
	l, _ := c.worker.port(replica, c.mode).sharedLink()
	return l
}
