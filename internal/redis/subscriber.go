package redis

import (
	"bytes"
	"slices"
	"time"

	"github.com/ringproxy/ringproxy/internal/loop"
	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// reconnectPause is how often state is offered again to a shard that lost it.
const reconnectPause = 100 * time.Millisecond

// A subKind is one of the three families of subscription.
type subKind uint8

const (
	channelKind subKind = iota
	patternKind
	shardKind
)

// prefix is what the family's commands and messages start with.
func (k subKind) prefix() string { return [...]string{"", "p", "s"}[k] }

// messageKind reports whether a frame on a subscriber's link is a message.
func messageKind(frame resp.Value) (subKind, bool) {
	_, body := frame.Items()
	first, _ := resp.Next(body)
	switch string(first.Text()) {
	case "message":
		return channelKind, true
	case "pmessage":
		return patternKind, true
	case "smessage":
		return shardKind, true
	}
	return 0, false
}

// A subscriber is a session's subscriptions. It has them at every shard, over
// links that carry nothing else, and a message is published at only one. So each
// arrives once, whether a client, a script or a keyspace event was its source.
type subscriber struct {
	s      *session
	names  [3]map[string]struct{} // that stand, by subKind
	size   int                    // of the names, as the client's limits count them
	shards []*topology.Shard      // the layout's, and its guests
	links  []*relay.Link          // by shards
	retry  *loop.Timer

	changes    []*change // in flight, the oldest first
	held       int       // bytes of messages that those keep
	concluding bool

	// Once it has ended, its session may be on another worker.
	ended bool
}

func (s *session) subscriber() *subscriber {
	if s.subs == nil {
		s.subs = &subscriber{s: s}
		s.subs.listen()
		s.subs.retry = s.w.Loop.NewTimer(s.subs.reconnect)
		for kind := range s.subs.names {
			s.subs.names[kind] = map[string]struct{}{}
		}
		s.w.Counters.Subscribers++
		s.client.Listening = true
	}
	return s.subs
}

func (sub *subscriber) listen() {
	layout := sub.s.client.Layout
	sub.shards = slices.Concat(layout.Shards, layout.Guests)
	sub.links = make([]*relay.Link, len(sub.shards))
}

func afterRoundTrip(link *relay.Link, then func()) {
	link.Send(commandPing, receiverFunc(func(resp.Value, *relay.Failure) { then() }), nil, 0)
}

// set adds a name or removes it.
func (sub *subscriber) set(kind subKind, name string, wanted bool) {
	if _, has := sub.names[kind][name]; has == wanted || sub.ended {
		return
	}
	change := len(name) + 2*queuedOverhead
	if sub.names[kind][name] = struct{}{}; !wanted {
		delete(sub.names[kind], name)
		change = -change
	}
	sub.size += change
	sub.s.client.Keep(change)
}

// count is the number that a confirmation of this kind carries.
func (sub *subscriber) count(kind subKind) int {
	switch {
	case sub == nil:
		return 0
	case kind == shardKind:
		return len(sub.names[shardKind])
	}
	return len(sub.names[channelKind]) + len(sub.names[patternKind])
}

func (sub *subscriber) isEmpty() bool { return sub.count(channelKind)+sub.count(shardKind) == 0 }

// isChanging reports whether any change is in flight. The subscriber may be nil.
func (sub *subscriber) isChanging() bool { return sub != nil && len(sub.changes) > 0 }

// link returns the link to a shard. A new one is given the names that stand.
func (sub *subscriber) link(shard int) (*relay.Link, *relay.Failure) {
	if link := sub.links[shard]; link != nil {
		return link, nil
	}
	link, failure := sub.s.w.Lease(sub.shards[shard], subscriberMode, sub)
	if failure != nil {
		sub.retry.Set(reconnectPause)
		return nil, failure
	}
	sub.links[shard] = link
	for kind, names := range sub.names {
		for name := range names {
			link.Verify(mustSucceed(subKind(kind).prefix()+"subscribe", name))
		}
	}
	return link, nil
}

func (sub *subscriber) reconnect() {
	for shard, state := range sub.shards {
		if sub.isChanging() || state.Down() != nil {
			sub.retry.Set(reconnectPause)
		} else {
			_, _ = sub.link(shard) // a failure sets the timer again
		}
	}
}

// Lost implements relay.Holder.
func (sub *subscriber) Lost(link *relay.Link) {
	if i := slices.Index(sub.links, link); i >= 0 {
		sub.links[i] = nil
		sub.retry.Set(reconnectPause)
	}
}

// Pushed implements relay.Holder.
func (sub *subscriber) Pushed(link *relay.Link, frame []byte) {
	if sub.ended { // from a shard that it was leaving when it ended
		return
	}
	c := sub.unconfirmedOn(link)
	if c == nil {
		sub.deliver(frame)
		return
	}
	c.messages = append(c.messages, frame...)
	if sub.held += len(frame); int64(sub.held) > int64(sub.s.client.Layout.Config.Limits.ClientMessages) {
		sub.s.client.Drop(metrics.MessageLimit)
	}
}

// unconfirmedOn returns the newest subscription in flight that a link has answered, if any.
func (sub *subscriber) unconfirmedOn(link *relay.Link) *change {
	if !sub.isChanging() {
		return nil
	}
	shard := slices.Index(sub.links, link)
	for _, c := range slices.Backward(sub.changes) {
		if c.adds && shard >= 0 && c.answers[shard] != unanswered {
			return c
		}
	}
	return nil
}

func (sub *subscriber) deliver(frame resp.Value) {
	kind, _ := messageKind(frame)
	if _, wanted := sub.names[kind][string(frame.At(1).Text())]; !wanted || sub.s.isOwnEvent(frame) {
		return
	}
	if s := sub.s; s.version == resp.V2 {
		s.client.Push(frame)
	} else {
		out := append(append(s.w.out, '>'), frame[1:]...)
		s.client.Push(out)
		s.w.out = relay.Recycle(out)
	}
}

// isOwnEvent reports whether a message is a keyspace event about a borrowed copy.
func (s *session) isOwnEvent(frame []byte) bool {
	return s.emulates() && bytes.Contains(frame, []byte("\r\n__key")) && bytes.Contains(frame, []byte(tempPrefix))
}

// concludeChanges answers those whose turn has come. With no subscription left, it ends the
// subscriber too.
func (sub *subscriber) concludeChanges() {
	if sub.concluding { // one has closed a link, and so ended a later one
		return
	}
	sub.concluding = true
	for sub.isChanging() && sub.changes[0].waiting == 0 {
		c := sub.changes[0]
		sub.changes, sub.held = slices.Delete(sub.changes, 0, 1), sub.held-len(c.messages)
		c.conclude()
		for rest := c.messages; len(rest) > 0; {
			var frame resp.Value
			frame, rest = resp.Next(rest)
			sub.deliver(frame)
		}
	}
	if sub.concluding = false; !sub.isChanging() && sub.isEmpty() {
		sub.end()
	}
}

// end gives the links back if they are sure to have no subscription.
func (sub *subscriber) end() {
	if sub == nil || sub.ended {
		return
	}
	sub.ended, sub.s.subs, sub.s.client.Listening = true, nil, false
	sub.s.client.Keep(-sub.size)
	sub.s.w.Counters.Subscribers--
	sub.retry.Stop()
	links := sub.links
	sub.links = make([]*relay.Link, len(links))
	for _, link := range links {
		if link != nil {
			if sub.isChanging() || sub.concluding || !sub.isEmpty() {
				link.Taint()
			}
			link.Release()
		}
	}
}
