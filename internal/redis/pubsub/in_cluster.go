package pubsub

import (
	"bytes"
	"slices"

	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// A Cluster gives a message to every node, a keyspace event only to the key's, and a shard channel
// only to its slot's. So a subscriber listens at every node, and takes messages from just one: its
// home. No other node could take over in the middle of the stream, so it is dropped if it loses that.

// MessageSlot is the slot whose owner is given messages. Tools move a node's lowest slots first.
const MessageSlot = topology.Slots - 1

// chooseHomes finds one in each Cluster where the feed has none yet.
func (f *feed) chooseHomes() {
	for cluster, m := range f.layout.SlotMaps() {
		if f.homes[cluster] != nil {
			continue
		}
		for i, shard := range f.shards {
			if shard.Cluster == cluster && f.links[i] != nil && (f.homes[cluster] == nil || shard == m.Owner(MessageSlot)) {
				f.homes[cluster] = shard
			}
		}
	}
}

// isEcho reports whether a frame is a node's copy of a message that comes from the home too.
func (f *feed) isEcho(shard *topology.Shard, frame resp.Value) bool {
	if shard.Cluster == nil || f.homes[shard.Cluster] == shard {
		return false
	}
	kind, _ := messageKind(frame)
	channel := channelOf(frame, kind)
	return kind != ShardChannel && !bytes.HasPrefix(channel, []byte("__keyspace@")) && !bytes.HasPrefix(channel, []byte("__keyevent@"))
}

// belongsAt reports whether a shard can take a subscription.
func (f *feed) belongsAt(shard *topology.Shard, kind Kind, name string) bool {
	return kind != ShardChannel || f.layout.MayHave(shard, []byte(name))
}

// needs reports whether the subscriber could miss something while its feed has no link to a shard.
func (sub *Subscriber) needs(shard *topology.Shard) bool {
	if slices.ContainsFunc(sub.changes, func(c *change) bool { return c.adds && c.isAcceptedAt(shard) }) {
		return true // it is holding what has come from there since
	}
	if shard.Cluster == nil {
		return !sub.IsEmpty()
	}
	if slices.ContainsFunc(sub.standing(ShardChannel), func(name string) bool { return sub.feed.belongsAt(shard, ShardChannel, name) }) {
		return true
	}
	home := sub.feed.homes[shard.Cluster]
	return sub.confirmedCount(Channel) > 0 && (home == shard || home == nil) || sub.hearsEvents()
}

// followSlots drops the members that may have missed something, since a node that they need has changed.
func (f *feed) followSlots(old *topology.Layout) {
	for cluster, was := range old.SlotMaps() {
		now, lostHome := f.layout.SlotMaps()[cluster], f.homes[cluster]
		if now == nil || was.Digest == now.Digest {
			continue
		}
		if slices.Contains(now.Nodes, lostHome) {
			lostHome = nil
		} else {
			delete(f.homes, cluster)
		}
		for sub := range f.members {
			sub.followSlots(was, now, lostHome)
		}
	}
}

func (sub *Subscriber) followSlots(was, now *topology.SlotMap, lostHome *topology.Shard) {
	if lostHome != nil && len(sub.names[Channel])+len(sub.names[Pattern]) > 0 {
		sub.drop(lostHome, "it is no longer a master")
	}
	for _, node := range now.Nodes {
		if !slices.Contains(was.Nodes, node) && sub.hearsEvents() {
			sub.drop(node, "it has become a master")
		}
	}
	for name := range sub.names[ShardChannel] {
		if slot := topology.SlotOf([]byte(name)); was.Owner(slot) != now.Owner(slot) {
			sub.drop(was.Owner(slot), slotHasLeft)
		}
	}
}

const slotHasLeft = "a shard channel's slot has left it"

// IsShardUnsubscription reports whether a frame says that a subscription to a shard channel has ended. A
// node says that unasked when the channel's slot leaves it.
func IsShardUnsubscription(frame resp.Value) bool {
	return string(frame.At(0).Text()) == "sunsubscribe"
}

// noteUnsubscription is for one that was not asked for.
func (f *feed) noteUnsubscription(shard *topology.Shard, frame resp.Value) {
	if a := f.audiences[ShardChannel][string(nameOf(frame))]; a != nil {
		for _, s := range a.subscriptions {
			s.sub.drop(shard, slotHasLeft)
		}
	}
}
