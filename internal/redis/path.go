package redis

import (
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

// release gives back the lease on a shard, unless something still needs it.
func (s *session) release(shard int) {
	link := s.client.Leased(shard)
	if link != nil && s.tracking == nil && s.watch.link != link && s.wait == nil {
		link.Release()
	}
}

func (s *session) releaseAll() {
	for shard := range s.w.Layout.Shards {
		s.release(shard)
	}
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
