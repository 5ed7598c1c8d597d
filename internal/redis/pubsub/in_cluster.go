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

// chooseHomes finds one in each Cluster where the subscriber has none yet.
func (sub *Subscriber) chooseHomes() {
	for cluster, m := range sub.s.Client.Layout.SlotMaps() {
		if sub.homes[cluster] != nil {
			continue
		}
		for i, shard := range sub.shards {
			if shard.Cluster == cluster && sub.links[i] != nil && (sub.homes[cluster] == nil || shard == m.Owner(MessageSlot)) {
				sub.homes[cluster] = shard
			}
		}
	}
}

// isEcho reports whether a frame is a node's copy of a message that comes from the home too.
func (sub *Subscriber) isEcho(shard *topology.Shard, frame resp.Value) bool {
	if shard.Cluster == nil || sub.homes[shard.Cluster] == shard {
		return false
	}
	kind, _ := messageKind(frame)
	channel := channelOf(frame, kind)
	return kind != ShardChannel && !bytes.HasPrefix(channel, []byte("__keyspace@")) && !bytes.HasPrefix(channel, []byte("__keyevent@"))
}

// belongsAt reports whether a shard can take a subscription.
func belongsAt(layout *topology.Layout, shard *topology.Shard, kind Kind, name string) bool {
	return kind != ShardChannel || layout.MayHave(shard, []byte(name))
}

// needs reports whether the subscriber could miss something while it has no link to a shard.
func (sub *Subscriber) needs(shard *topology.Shard) bool {
	if shard.Cluster == nil {
		return !sub.IsEmpty()
	}
	for name := range sub.names[ShardChannel] {
		if belongsAt(sub.s.Client.Layout, shard, ShardChannel, name) {
			return true
		}
	}
	home := sub.homes[shard.Cluster]
	return sub.confirmedCount(Channel) > 0 && (home == shard || home == nil) || sub.hearsEvents()
}

// followSlots drops a subscriber that may have missed something, since a node that it needs has changed.
func (sub *Subscriber) followSlots(old *topology.Layout) {
	now := sub.s.Client.Layout.SlotMaps()
	for cluster, was := range old.SlotMaps() {
		m, home := now[cluster], sub.homes[cluster]
		if m == nil || was.Digest == m.Digest {
			continue
		}
		if home != nil && !slices.Contains(m.Nodes, home) {
			if delete(sub.homes, cluster); sub.confirmedCount(Channel) > 0 {
				sub.drop(home, "it is no longer a master")
			}
		}
		for _, node := range m.Nodes {
			if !slices.Contains(was.Nodes, node) && sub.hearsEvents() {
				sub.drop(node, "it has become a master")
			}
		}
		for name := range sub.names[ShardChannel] {
			if slot := topology.SlotOf([]byte(name)); was.Owner(slot) != m.Owner(slot) {
				sub.drop(was.Owner(slot), "a shard channel's slot has left it")
			}
		}
	}
}
