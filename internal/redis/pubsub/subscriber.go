// Package pubsub keeps a client's subscriptions at every shard, and delivers their messages. It
// knows nothing of other commands. A Subscriber belongs to its client's loop.
package pubsub

import (
	"bytes"
	"slices"

	"github.com/ringproxy/ringproxy/internal/loop"
	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/redis/sender"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// nameOverhead is about what a subscription takes beside its name.
const nameOverhead = 64

// A Kind is one of the three families of subscription.
type Kind uint8

// The kinds.
const (
	Channel Kind = iota
	Pattern
	ShardChannel
)

// prefix is what the family's commands and messages start with.
func (k Kind) prefix() string { return [...]string{"", "p", "s"}[k] }

// IsMessage reports whether a frame on a subscriber's link is a message.
func IsMessage(frame resp.Value) bool {
	_, isMessage := messageKind(frame)
	return isMessage
}

func messageKind(frame resp.Value) (Kind, bool) {
	_, body := frame.Items()
	first, _ := resp.Next(body)
	switch string(first.Text()) {
	case "message":
		return Channel, true
	case "pmessage":
		return Pattern, true
	case "smessage":
		return ShardChannel, true
	}
	return 0, false
}

// A Subscriber is a client's subscriptions. It has them at every shard, over
// links that carry nothing else, and a message is published at only one. So each
// arrives once, whether a client, a script or a keyspace event was its source.
type Subscriber struct {
	s      *sender.Sender
	names  [3]map[string]struct{} // that stand, by Kind
	size   int                    // of the names, as the client's limits count them
	shards []*topology.Shard      // the layout's, and its PubSubOnly ones
	links  []*relay.Link          // by shards
	retry  *loop.Timer
	gaps   map[*topology.Shard]*gap
	homes  map[*topology.Cluster]*topology.Shard

	changes    []*change // in flight, the oldest first
	held       int       // bytes of messages that those keep
	concluding bool
	isDropping bool

	onEnd func()
	// Once it has ended, its client may be on another worker.
	ended bool
}

// New returns a subscriber that must be given a change. It ends when it has no subscription left.
func New(s *sender.Sender, onEnd func()) *Subscriber {
	sub := &Subscriber{s: s, onEnd: onEnd, gaps: map[*topology.Shard]*gap{}, homes: map[*topology.Cluster]*topology.Shard{}}
	sub.listen()
	sub.retry = s.Client.Worker().Loop.NewTimer(sub.reconnect)
	for kind := range sub.names {
		sub.names[kind] = map[string]struct{}{}
	}
	s.Client.Worker().Counters.Subscribers++
	s.Client.Listening = true
	return sub
}

func (sub *Subscriber) listen() {
	layout := sub.s.Client.Layout
	sub.shards = slices.Concat(layout.Shards, layout.PubSubOnly)
	sub.links = make([]*relay.Link, len(sub.shards))
}

// set adds a name or removes it.
func (sub *Subscriber) set(kind Kind, name string, wanted bool) {
	if _, has := sub.names[kind][name]; has == wanted || sub.ended {
		return
	}
	change := len(name) + nameOverhead
	if sub.names[kind][name] = struct{}{}; !wanted {
		delete(sub.names[kind], name)
		change = -change
	}
	sub.size += change
	sub.s.Client.Keep(change)
}

// Count returns how many subscriptions of a kind stand. The subscriber may be nil.
func (sub *Subscriber) Count(kind Kind) int {
	if sub == nil {
		return 0
	}
	return len(sub.names[kind])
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

// link returns the link to a shard. A new one is given the names that stand.
func (sub *Subscriber) link(shard int) (*relay.Link, *relay.Failure) {
	if link := sub.links[shard]; link != nil {
		return link, nil
	}
	link, failure := sub.s.Client.Worker().Lease(sub.shards[shard], shardlink.SubscriberMode, sub)
	if failure != nil {
		sub.noteGap(sub.shards[shard], failure.Cause, true)
		return nil, failure
	}
	sub.links[shard] = link
	rejoined := sub.beginRejoin(link)
	for kind, names := range sub.names {
		for name := range names {
			if belongsAt(sub.s.Client.Layout, sub.shards[shard], Kind(kind), name) {
				link.Verify(shardlink.MustSucceed(Kind(kind).prefix()+"subscribe", name))
			}
		}
	}
	rejoined()
	return link, nil
}

func (sub *Subscriber) reconnect() {
	for shard, state := range sub.shards {
		if sub.IsChanging() || state.Down() != nil {
			sub.retry.Set(shardlink.ReconnectPause)
		} else {
			_, _ = sub.link(shard) // a failure sets the timer again
		}
	}
}

// Lost implements relay.Holder.
func (sub *Subscriber) Lost(link *relay.Link, cause error) {
	if i := slices.Index(sub.links, link); i >= 0 {
		sub.links[i] = nil
		sub.noteLoss(link.Shard(), cause)
		if cluster := link.Shard().Cluster; sub.homes[cluster] == link.Shard() {
			delete(sub.homes, cluster)
			sub.chooseHomes()
		}
	}
}

// Pushed implements relay.Holder.
func (sub *Subscriber) Pushed(link *relay.Link, frame []byte) {
	if sub.ended || sub.isDropping || sub.gaps[link.Shard()] != nil && !sub.gaps[link.Shard()].isProved {
		// It has left the shard, or must not seem to have missed nothing.
		return
	}
	if sub.isEcho(link.Shard(), frame) {
		return
	}
	c := sub.unconfirmedOn(link)
	if c == nil {
		sub.deliver(frame)
		return
	}
	c.messages = append(c.messages, frame...)
	if sub.held += len(frame); int64(sub.held) > int64(sub.s.Client.Layout.Config.Limits.ClientMessages) {
		sub.s.Client.Drop(metrics.MessageLimit)
	}
}

// unconfirmedOn returns the newest subscription in flight that a link has answered, if any.
func (sub *Subscriber) unconfirmedOn(link *relay.Link) *change {
	if !sub.IsChanging() {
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

func (sub *Subscriber) deliver(frame resp.Value) {
	kind, _ := messageKind(frame)
	if _, wanted := sub.names[kind][string(frame.At(1).Text())]; !wanted || isOwn(frame, kind) {
		return
	}
	if s := sub.s; s.Version() == resp.V2 {
		s.Client.Push(frame)
	} else {
		s.Push(append(append(s.Buffer(), '>'), frame[1:]...))
	}
}

// isOwn reports whether a message is one that the proxy has caused for itself: an event about one of
// its keys, or its mark for WAIT.
func isOwn(frame resp.Value, kind Kind) bool {
	channel := channelOf(frame, kind)
	if !bytes.HasPrefix(channel, []byte(eventPrefix)) {
		return string(channel) == topology.WaitMark
	}
	_, key, _ := bytes.Cut(channel, []byte("__:"))
	n, _ := frame.Items()
	return topology.IsOwnKey(key) || topology.IsOwnKey(frame.At(n-1).Text())
}

func channelOf(message resp.Value, kind Kind) []byte {
	if kind == Pattern {
		return message.At(2).Text()
	}
	return message.At(1).Text()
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
			sub.deliver(frame)
		}
	}
	if sub.concluding = false; !sub.IsChanging() && sub.IsEmpty() {
		sub.End()
	}
}

// End gives the links back if they are sure to have no subscription. The subscriber may be nil.
func (sub *Subscriber) End() {
	if sub == nil || sub.ended {
		return
	}
	sub.ended, sub.s.Client.Listening = true, false
	sub.onEnd()
	sub.s.Client.Keep(-sub.size)
	sub.s.Client.Worker().Counters.Subscribers--
	sub.retry.Stop()
	for shard := range sub.gaps {
		sub.closeGap(shard)
	}
	links := sub.links
	sub.links = make([]*relay.Link, len(links))
	for _, link := range links {
		if link != nil {
			if sub.IsChanging() || sub.concluding || !sub.IsEmpty() {
				link.CloseOnRelease()
			}
			link.Release()
		}
	}
}
