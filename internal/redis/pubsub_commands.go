package redis

import (
	"time"

	"github.com/ringproxy/ringproxy/internal/redis/command"
	"github.com/ringproxy/ringproxy/internal/redis/pubsub"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// publish uses one shard for a channel, which keeps its messages in order. Every
// subscriber is at that shard, so its count is the whole count.
func (r *request) publish() {
	if r.cmd.Name == "publish" || r.client.Layout.Slots() == nil { // to a Cluster, a shard channel is a key
		r.sender.MarkKeyless()
	}
	r.sendTo(r.destAt(r.placeOfMessage(r.cmd, r.args[1]), 1))
}

// placeOfMessage gives all of a Cluster's PUBLISH commands to one node, since they reach every node anyway.
func (s *session) placeOfMessage(cmd *command.Command, channel []byte) topology.Place {
	if layout := s.client.Layout; layout.Slots() != nil && cmd.Name == "publish" {
		return layout.PlaceNumbered(pubsub.MessageSlot)
	}
	return s.sender.Locate(channel)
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
