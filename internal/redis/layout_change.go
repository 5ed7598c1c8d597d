package redis

import (
	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/redis/blocking"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// Outdated implements relay.Session.
func (s *session) Outdated() {
	if s.wait != nil {
		s.wait.MakeWay()
	}
}

// Adopted implements relay.Session.
func (s *session) Adopted(old *topology.Layout, done func()) {
	if !s.client.Layout.RoutesLike(old) {
		s.sender.FollowLayout()
	} else if !s.client.Layout.HasSameNodes(old) {
		s.sender.FollowSlots()
	}
	if s.subs != nil {
		s.subs.FollowLayout(done)
	} else {
		done()
	}
	s.reviewUser()
}

// Restart implements blocking.Session. It runs the request under the newest layout, for the time
// that it has left.
func (s *session) Restart(r blocking.Request) {
	if s.client.Adopt(); s.leaving || s.forbids(r.Command, r.Args) { // its user has changed
		shardlink.Fail(r.Call, metrics.Denied, blocking.ErrUnblocked)
		return
	}
	if s.client.Layout.Mover != nil && s.fetchKeys(r) {
		return
	}
	s.Run(new(r.Remainder()), r.Call)
}
