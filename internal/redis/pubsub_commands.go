package redis

import (
	"time"

	"github.com/ringproxy/ringproxy/internal/redis/command"
	"github.com/ringproxy/ringproxy/internal/redis/pubsub"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// publish uses one shard for a message. Every subscriber is at that shard, so its count is the whole count.
func (r *request) publish() {
	if r.cmd.Name == "publish" || r.client.Layout.Slots() == nil { // to a Cluster, a shard channel is a key
		r.sender.MarkKeyless()
	}
	r.sendTo(r.destAt(r.placeOfMessage(r.cmd, r.args[1]), 1))
}

// placeOfMessage gives every PUBLISH to one shard, which keeps messages in order across channels.
func (s *session) placeOfMessage(cmd *command.Command, channel []byte) topology.Place {
	switch layout := s.client.Layout; {
	case cmd.Name != "publish":
		return s.sender.Locate(channel)
	case layout.Slots() != nil:
		return layout.PlaceNumbered(pubsub.MessageSlot)
	default:
		return topology.Place{Shard: layout.AnyUp()}
	}
}

// followsWrites reports whether a message could overtake, at its own shard, the writes that it is about.
// Only the first of a run of messages has to wait for them.
func (s *session) followsWrites(cmd *command.Command) bool {
	return cmd.Name == "publish" && s.last != cmd && s.tx == nil && len(s.client.Layout.Shards) > 1
}

// rejoinPoll is how often a message that is held back looks whether it can go.
const rejoinPoll = 5 * time.Millisecond

// waitsForSubscribers holds a message back while this proxy's subscribers are on their way back to
// its shard. Each is counted for only one attempt.
func (s *session) waitsForSubscribers(cmd *command.Command, args [][]byte) bool {
	if len(args) != 3 || s.tx != nil || s.client.Untrusted {
		return false
	}
	shard := s.client.Layout.Shards[s.placeOfMessage(cmd, args[1]).Shard]
	if shard.Rejoining.Load() == 0 || shard.Down() != nil {
		return false
	}
	if s.client.Settle() {
		s.client.Delay(rejoinPoll)
	}
	return true
}

func subscribing(kind pubsub.Kind) handler {
	return func(r *request) { r.subscriber().Subscribe(r.call, kind, r.args[1:]) }
}

func unsubscribing(kind pubsub.Kind) handler {
	return func(r *request) { r.subscriber().Unsubscribe(r.call, kind, r.args[1:]) }
}

func (s *session) subscriber() *pubsub.Subscriber {
	if s.subs == nil {
		s.subs = s.w.feeds.New(&s.sender, func() { s.subs = nil })
	}
	return s.subs
}

// onlySubscribes reports whether the client could not tell a reply from a message.
func (s *session) onlySubscribes() bool { return s.subs != nil && s.sender.Version() == resp.V2 }
