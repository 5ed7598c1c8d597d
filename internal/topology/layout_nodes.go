package topology

import (
	"maps"
	"slices"
)

// WithNodes returns l with each Cluster replaced by the masters that it has now, which is what
// clients are routed by. The functions about moving keys still see a Cluster as one shard.
func (l *Layout) WithNodes() *Layout {
	with := *l
	with.Shards, with.PubSubOnly, with.Shares, with.index, with.maps = nil, nil, nil, slices.Clone(l.index), map[*Cluster]*SlotMap{}
	nodesOf := func(shard *Shard) []*Shard {
		if shard.Cluster == nil {
			return []*Shard{shard}
		}
		with.maps[shard.Cluster] = shard.Cluster.Map()
		return with.maps[shard.Cluster].Nodes
	}
	for i, shard := range l.Shards {
		for onRing := range l.index {
			if l.index[onRing] == i {
				with.index[onRing] = len(with.Shards)
			}
		}
		nodes := nodesOf(shard)
		shares := make([]float64, len(nodes))
		if m := with.maps[shard.Cluster]; m == nil {
			shares[0] = l.Shares[i]
		} else {
			for _, owner := range m.owners {
				shares[owner] += l.Shares[i] / Slots
			}
		}
		with.Shards, with.Shares = append(with.Shards, nodes...), append(with.Shares, shares...)
	}
	for _, shard := range l.PubSubOnly {
		with.PubSubOnly = append(with.PubSubOnly, nodesOf(shard)...)
	}
	if len(with.maps) == 0 {
		return l
	}
	with.slots = with.maps[l.to.cluster()]
	return &with
}

// HasSameNodes reports whether WithNodes has made both layouts from the same slots.
func (l *Layout) HasSameNodes(other *Layout) bool {
	return maps.EqualFunc(l.maps, other.maps, func(a, b *SlotMap) bool { return a.Digest == b.Digest && slices.Equal(a.Nodes, b.Nodes) })
}

// Slots returns those of the Cluster that owns the keys, or nil.
func (l *Layout) Slots() *SlotMap { return l.slots }

// SlotMaps returns those of every Cluster that the layout has nodes of.
func (l *Layout) SlotMaps() map[*Cluster]*SlotMap { return l.maps }

// IsResharding reports whether keys may be moving between the nodes of a Cluster.
func (l *Layout) IsResharding() bool {
	for _, m := range l.maps {
		if m.IsResharding() {
			return true
		}
	}
	return false
}

// MayHave reports false for a node that does not own a name's slot.
func (l *Layout) MayHave(shard *Shard, name []byte) bool {
	m := l.maps[shard.Cluster]
	return m == nil || m.Owner(SlotOf(name)) == shard
}

// TagOn returns a hash tag that puts a key on a node, or "" for a shard that takes any key or none.
func (l *Layout) TagOn(shard *Shard) string {
	if m := l.maps[shard.Cluster]; m != nil {
		for slot := Slots - 1; slot >= 0; slot-- { // tools move a node's lowest slots first
			if m.Owner(slot) == shard {
				return TagFor(slot)
			}
		}
	}
	return ""
}
