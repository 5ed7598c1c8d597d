// Package pubsub keeps clients' subscriptions at every shard, and delivers their messages. It
// knows nothing of other commands. A Subscriber is one client's side of that, and a feed is the
// shards' side, for one subscriber or for all of a worker's. Both belong to that worker's loop.
package pubsub

import (
	"slices"

	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/redis/sender"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

// nameOverhead is about what a subscription takes beside its name.
const nameOverhead = 256

// A Subscriber is a client's subscriptions.
type Subscriber struct {
	s      *sender.Sender
	feed   *feed
	names  [kinds]map[string]*subscription
	counts [kinds]int // of those that stand

	changes    []*change // in flight, the oldest first
	held       int       // bytes of messages that those keep
	concluding bool
	isDropping bool

	onEnd func()
	// Once it has ended, its client may be on another worker.
	ended bool
}

// A subscription lasts while it stands, or while a change in flight is adding it.
type subscription struct {
	sub      *Subscriber
	audience *audience
	place    int // in that
	stands   bool
	adding   int
}

// New returns a subscriber that must be given a change. It ends when it has no subscription left.
func (feeds *Feeds) New(s *sender.Sender, onEnd func()) *Subscriber {
	sub := &Subscriber{s: s, feed: feeds.feedFor(s.Client), onEnd: onEnd}
	sub.feed.members[sub] = struct{}{}
	s.Client.Worker().Counters.Subscribers++
	s.Client.Listening = true
	return sub
}

// expect is for a name that a change is adding.
func (sub *Subscriber) expect(kind Kind, name string) {
	s := sub.names[kind][name]
	if s == nil {
		if s = (&subscription{sub: sub}); sub.names[kind] == nil {
			sub.names[kind] = map[string]*subscription{}
		}
		sub.names[kind][name] = s
		sub.feed.join(s, kind, name)
		sub.s.Client.Keep(len(name) + nameOverhead)
	}
	s.adding++
}

// settle gives a name the outcome of a change, which may have failed.
func (sub *Subscriber) settle(kind Kind, name string, adds, hasSucceeded bool) {
	s := sub.names[kind][name]
	if s == nil {
		return
	}
	if adds {
		s.adding--
	}
	if hasSucceeded && s.stands != adds {
		if s.stands = adds; adds {
			sub.counts[kind]++
		} else {
			sub.counts[kind]--
		}
	}
	if !s.stands && s.adding == 0 {
		sub.forget(s)
	}
}

func (sub *Subscriber) forget(s *subscription) {
	a := s.audience
	s.stands = false
	delete(sub.names[a.kind], a.name)
	sub.s.Client.Keep(-len(a.name) - nameOverhead)
	sub.feed.leave(s)
}

// standing returns the names of a kind that stand, in no order.
func (sub *Subscriber) standing(kind Kind) (names []string) {
	for name, s := range sub.names[kind] {
		if s.stands {
			names = append(names, name)
		}
	}
	return names
}

// Count returns how many subscriptions of a kind stand. The subscriber may be nil.
func (sub *Subscriber) Count(kind Kind) int {
	if sub == nil {
		return 0
	}
	return sub.counts[kind]
}

// confirmedCount is the number that a confirmation of this kind carries.
func (sub *Subscriber) confirmedCount(kind Kind) int {
	if kind == ShardChannel {
		return sub.Count(ShardChannel)
	}
	return sub.Count(Channel) + sub.Count(Pattern)
}

// IsEmpty reports whether no subscription stands. The subscriber may be nil.
func (sub *Subscriber) IsEmpty() bool {
	return sub.confirmedCount(Channel)+sub.Count(ShardChannel) == 0
}

// IsChanging reports whether any change is in flight. The subscriber may be nil.
func (sub *Subscriber) IsChanging() bool { return sub != nil && len(sub.changes) > 0 }

// FollowLayout moves the subscriptions to the shards of the client's layout. It calls done
// once new shards have them, and old ones have sent what was published there.
func (sub *Subscriber) FollowLayout(done func()) { sub.feed.followLayout(done) }

// hold keeps a message that follows an unconfirmed subscription on its link, and reports whether it is one.
func (sub *Subscriber) hold(link *relay.Link, message resp.Value) bool {
	for _, c := range slices.Backward(sub.changes) {
		if !c.adds || !c.isAnsweredOn(link) {
			continue
		}
		c.messages = append(c.messages, message...)
		if sub.held += len(message); int64(sub.held) > int64(sub.s.Client.Layout.Config.Limits.ClientMessages) {
			sub.s.Client.Drop(metrics.MessageLimit)
		}
		return true
	}
	return false
}

func (sub *Subscriber) deliverHeld(message resp.Value) {
	kind, _ := messageKind(message)
	switch s := sub.names[kind][string(nameOf(message))]; {
	case s == nil || !s.stands:
	case sub.s.Version() == resp.V2:
		sub.s.Client.Push(message)
	default:
		sub.s.Push(appendAsPush(sub.s.Buffer(), message))
	}
}

// concludeChanges answers those whose turn has come. With no subscription left, it ends the
// subscriber too.
func (sub *Subscriber) concludeChanges() {
	if sub.concluding { // one has closed a link, and so ended a later one
		return
	}
	sub.concluding = true
	for sub.IsChanging() && sub.changes[0].waiting == 0 {
		c := sub.changes[0]
		sub.changes, sub.held = slices.Delete(sub.changes, 0, 1), sub.held-len(c.messages)
		c.conclude()
		for rest := c.messages; len(rest) > 0; {
			var frame resp.Value
			frame, rest = resp.Next(rest)
			sub.deliverHeld(frame)
		}
	}
	if sub.concluding = false; !sub.IsChanging() && sub.IsEmpty() {
		sub.End()
	}
}

// End drops all its subscriptions. The subscriber may be nil.
func (sub *Subscriber) End() {
	if sub == nil || sub.ended {
		return
	}
	sub.ended, sub.s.Client.Listening = true, false
	sub.onEnd()
	sub.s.Client.Worker().Counters.Subscribers--
	sub.feed.remove(sub)
	for _, names := range sub.names {
		for _, s := range names {
			sub.forget(s)
		}
	}
}
