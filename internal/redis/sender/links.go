package sender

import (
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/redis/tracking"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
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

// Watch sends a WATCH, over a private link that is kept until Unwatch.
func (s *Sender) Watch(shard int, wire []byte, call *relay.Call) {
	if s.watched != nil && s.ShardOf(s.watched) != shard {
		shardlink.FailCrossShard(call, "the watched keys live on "+s.NameBoth(s.ShardOf(s.watched), shard))
		return
	}
	link, failure := s.PrivateLink(shard)
	if failure != nil {
		call.Fail(failure.Reason, failure.Reply)
		return
	}
	s.watched = link
	link.Send(wire, shardlink.PassReply{}, call, 0)
}

// WatchedShard returns the shard that has the client's watched keys, if it has any.
func (s *Sender) WatchedShard() (shard int, ok bool) {
	if s.watched == nil {
		return 0, false
	}
	return s.ShardOf(s.watched), true
}

// BreakWatch makes the next EXEC fail, because a change could have gone unseen.
func (s *Sender) BreakWatch() { s.watchIsBroken = true }

// WatchIsBroken reports whether that is so.
func (s *Sender) WatchIsBroken() bool { return s.watchIsBroken }

// Unwatch ends any WATCH.
func (s *Sender) Unwatch() {
	link := s.watched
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
	if s.tracker == nil || s.version != resp.V3 {
		return
	}
	if frame = tracking.WithoutOwnKeys(frame); frame != nil {
		s.invalidations++
		s.Client.Push(frame)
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
