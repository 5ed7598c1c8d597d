package topology

import "slices"

// WithEjected returns a copy of l in which just these shards' keys go to their
// successors.
func (l *Layout) WithEjected(shards []*Shard) *Layout {
	with := *l
	if with.ejected = nil; len(shards) > 0 && len(shards) < len(l.Shards) {
		for _, shard := range l.Shards {
			with.ejected = append(with.ejected, slices.Contains(shards, shard))
		}
	}
	return &with
}

// IsEjected reports whether a shard's keys go to their successors.
func (l *Layout) IsEjected(shard int) bool { return l.ejected != nil && l.ejected[shard] }

// Ejected returns the shards whose keys go to their successors.
func (l *Layout) Ejected() (shards []*Shard) {
	for i, shard := range l.Shards {
		if l.IsEjected(i) {
			shards = append(shards, shard)
		}
	}
	return shards
}

// IsEjectable is false for a shard with pins, whose keys must not be flushed.
func (l *Layout) IsEjectable(shard int) bool {
	return l.Config.EjectAfter > 0 && !slices.ContainsFunc(l.to.pins, func(p pin) bool { return l.index[p.shard] == shard })
}

func (l *Layout) successor(key []byte) (shard int) {
	for onRing := range l.to.ring.Successors(key) {
		if shard = l.index[onRing]; !l.ejected[shard] {
			break
		}
	}
	return shard
}
