package sender

import (
	"maps"
	"slices"

	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/redis/tracking"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

var commandUnwatch = resp.Command("UNWATCH")

// Link returns the client's path to a shard, or why there is none.
func (s *Sender) Link(shard int) (*relay.Link, *relay.Failure) {
	if s.tracker != nil {
		return s.tracker.Link(shard)
	}
	return s.Client.Link(shard)
}

// PrivateLink is Link that leases one if need be. The client must have settled.
func (s *Sender) PrivateLink(shard int) (*relay.Link, *relay.Failure) {
	if s.tracker != nil {
		return s.tracker.Link(shard)
	}
	return s.Client.Lease(shard, s)
}

// IsPlain reports whether nothing of its own needs a private link.
func (s *Sender) IsPlain() bool { return s.watched == nil && s.tracker == nil && !s.isWaiting }

// release gives back a lease, unless something still needs it.
func (s *Sender) release(link *relay.Link) {
	if s.watched != link && !s.isWaiting && !s.tracker.Uses(link) {
		link.Release()
	}
}

// ReleaseUnused gives back the leases that nothing needs any more.
func (s *Sender) ReleaseUnused() {
	for shard := range s.Client.Layout.Shards {
		if link := s.Client.Leased(shard); link != nil {
			s.release(link)
		}
	}
}

// SetWaiting says whether a blocking command needs the client's leases.
func (s *Sender) SetWaiting(isWaiting bool) { s.isWaiting = isWaiting }

// Watch sends a WATCH of some keys, over a private link that is kept until Unwatch. Any keys that are
// watched already must be at the same place.
func (s *Sender) Watch(place topology.Place, keys [][]byte, wire []byte, call *relay.Call) {
	node := s.Client.Layout.Shards[place.Shard]
	answer := shardlink.OnReply(func(reply resp.Value, failure *relay.Failure) {
		if s.IsSetBack(node, reply, failure) { // the transaction is tried again, as after any change
			s.BreakWatch()
			reply, failure = shardlink.OK, nil
		}
		shardlink.PassReply{}.Receive(call, 0, reply, failure)
	})
	link, failure := s.PrivateLink(place.Shard)
	if failure != nil {
		answer(failure.Reply, failure)
		return
	}
	if s.watched != nil && s.watched != link { // the slot has moved
		s.Unwatch()
		s.BreakWatch()
	}
	if s.watched, s.watchedAt = link, place; node.Cluster != nil {
		s.keepWatched(keys)
	}
	link.Send(wire, answer, call, 0)
}

// IsSetBack reports whether a node has not served a request that its Cluster may serve soon.
func (s *Sender) IsSetBack(node *topology.Shard, reply resp.Value, failure *relay.Failure) bool {
	if node.Cluster == nil {
		return false
	}
	redirect, isSetBack := shardlink.ReadRedirect(reply)
	if failure != nil {
		isSetBack = failure.Reason == metrics.ShardLost || node.Down() != nil || node.Leases.Load() < int64(s.Client.Layout.Config.Limits.LeasesPerShard)
	}
	if isSetBack {
		node.Doubt()
	}
	return isSetBack && (failure == nil && redirect.Kind != metrics.Unavailable || s.MayRecover(node, failure))
}

func (s *Sender) keepWatched(keys [][]byte) {
	if s.watchedKeys == nil {
		s.watchedKeys = map[string]struct{}{}
	}
	for _, key := range keys {
		if _, ok := s.watchedKeys[string(key)]; !ok {
			s.watchedKeys[string(key)] = struct{}{}
			s.Client.Keep(len(key))
		}
	}
}

// Watched returns the place of the client's watched keys and the link that watches, if it has any.
func (s *Sender) Watched() (topology.Place, *relay.Link) { return s.watchedAt, s.watched }

// WatchGuard returns a command for the transaction, or nil outside a Cluster. A node redirects it if a
// watched key could by now have been written at another.
func (s *Sender) WatchGuard() []byte {
	if s.watchedKeys == nil {
		return nil
	}
	return resp.Command(slices.AppendSeq([]string{"EXISTS"}, maps.Keys(s.watchedKeys))...)
}

// BreakWatch makes the next EXEC fail, because a change could have gone unseen.
func (s *Sender) BreakWatch() { s.watchIsBroken = true }

// WatchIsBroken reports whether that is so.
func (s *Sender) WatchIsBroken() bool { return s.watchIsBroken }

// Unwatch ends any WATCH.
func (s *Sender) Unwatch() {
	for key := range s.watchedKeys {
		s.Client.Keep(-len(key))
	}
	link := s.watched
	s.watchedKeys = nil
	if s.watched, s.watchIsBroken = nil, false; link != nil {
		EndWatch(link)
		s.release(link)
	}
}

// EndWatch keeps a link that may still be watching from being leased again.
func EndWatch(link *relay.Link) {
	link.Verify(shardlink.IfRefused(commandUnwatch, link.CloseOnRelease))
}

// Tracker is nil unless the client has sent CLIENT TRACKING ON.
func (s *Sender) Tracker() *tracking.Tracker { return s.tracker }

// StartTracking returns the client's tracker, which it makes if need be.
func (s *Sender) StartTracking() *tracking.Tracker {
	if s.tracker == nil {
		s.tracker = tracking.New(s.Client, s)
	}
	return s.tracker
}

// StopTracking does nothing if there is no tracker.
func (s *Sender) StopTracking() {
	if t := s.tracker; t != nil {
		s.tracker = nil
		t.Stop()
		s.ReleaseUnused()
	}
}

// Invalidations changes whenever the client is sent one.
func (s *Sender) Invalidations() uint32 { return s.invalidations }

// FollowLayout is for a client whose keys may now be on other shards.
func (s *Sender) FollowLayout() {
	if s.watched != nil {
		s.Unwatch()
		s.BreakWatch()
	}
	if s.tracker != nil {
		s.tracker.FollowLayout()
	}
}

// Pushed implements relay.Holder.
func (s *Sender) Pushed(_ *relay.Link, frame []byte) {
	if s.tracker == nil || !tracking.IsInvalidation(frame) {
		return
	}
	if frame = tracking.Visible(frame, s.Rights); frame != nil {
		s.invalidations++
		s.tracker.Pass(frame, s.version)
	}
}

// Lost implements relay.Holder.
func (s *Sender) Lost(link *relay.Link, _ error) {
	if s.watched == link {
		s.watched, s.watchIsBroken = nil, true
	}
	if s.tracker != nil {
		s.tracker.Lost(link)
	}
}
