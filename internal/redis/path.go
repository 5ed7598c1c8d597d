package redis

import (
	"slices"

	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

// A session reaches each shard by one path. That is a shared link unless WATCH, a
// blocking command or tracking needs a private one; those three share the lease.

// link returns the session's path to a shard, or why there is none.
func (s *session) link(shard int) (*relay.Link, *relay.Failure) {
	if s.tracking != nil {
		return s.tracking.link(shard)
	}
	return s.client.Link(shard)
}

// privateLink is link that leases one if need be. The client must have settled.
func (s *session) privateLink(shard int) (*relay.Link, *relay.Failure) {
	if s.tracking != nil {
		return s.tracking.link(shard)
	}
	return s.client.Lease(shard, s)
}

// release gives back a lease, unless something still needs it.
func (s *session) release(link *relay.Link) {
	if s.watch.link != link && s.wait == nil && !s.tracking.uses(link) {
		link.Release()
	}
}

func (s *session) releaseAll() {
	for shard := range s.client.Layout.Shards {
		if link := s.client.Leased(shard); link != nil {
			s.release(link)
		}
	}
}

func (s *session) shardOf(link *relay.Link) int {
	return slices.Index(s.client.Layout.Shards, link.Shard())
}

// replicaLink returns the link that the request may take in place of the client's
// path, if any. A client that relies on the master's view of its reads has none.
func (r *request) replicaLink(shard int) *relay.Link {
	if !r.client.Layout.Config.Sentinel.ReplicaReads || !r.cmd.replicable || r.batch != nil || r.tracking != nil || r.watch.link != nil {
		return nil
	}
	return r.client.ReplicaLink(shard)
}

// Pushed implements relay.Holder.
func (s *session) Pushed(_ *relay.Link, frame []byte) {
	if s.tracking != nil && s.version == resp.V3 {
		if s.wait != nil && s.wait.reads {
			s.wait.overtaken = true
		}
		s.client.Push(frame)
	}
}

// Lost implements relay.Holder.
func (s *session) Lost(link *relay.Link) {
	if s.watch.link == link {
		s.watch.link, s.watch.broken = nil, true
	}
	if s.tracking != nil {
		s.tracking.lost(link)
	}
}

// send queues a request on the client's path to a shard, or adds it to the
// transaction being planned. The outcome goes to the receiver, possibly before
// send returns.
func (s *session) send(shard int, wire []byte, to relay.Receiver, call *relay.Call, part int) {
	if s.batch != nil {
		s.batch.add(shard, wire, to, call, part)
		return
	}
	link, failure := s.link(shard)
	if failure != nil {
		to.Receive(call, part, failure.Reply, failure)
		return
	}
	s.tracking.announce(link)
	link.Send(wire, to, call, part)
}

// A receiverFunc is a relay.Receiver for the proxy's own requests.
type receiverFunc func(reply resp.Value, failure *relay.Failure)

func (f receiverFunc) Receive(_ *relay.Call, _ int, reply []byte, failure *relay.Failure) {
	f(reply, failure)
}

// An errand holds a lease for a few requests, whose receivers see any loss.
type errand struct{}

func (errand) Pushed(*relay.Link, []byte) {}
func (errand) Lost(*relay.Link)           {}
