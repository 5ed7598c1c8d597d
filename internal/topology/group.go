package topology

import (
	"bytes"
	"slices"
)

// A Group is keys that a script may count on finding together: those with one hash tag, or
// under one pin. While keys move it stands for those of them that are to leave one shard.
type Group struct {
	Source string // the shard's name
	Pinned bool
	DB     int    // the pin's
	Name   string // the tag, or the pin's prefix
}

// group takes the broadest of a key's pins, since a narrower one may name the same shard.
func (p *placement) group(source *Shard, db int, key []byte) Group {
	var broadest *pin
	tag := p.ring.Tag(key)
	for i := range p.pins {
		pin := &p.pins[i]
		if pin.covers(db) && (bytes.HasPrefix(key, pin.prefix) || bytes.HasPrefix(tag, pin.prefix)) &&
			(broadest == nil || len(pin.prefix) <= len(broadest.prefix)) {
			broadest = pin
		}
	}
	if broadest == nil {
		return Group{Source: source.Name, Name: string(tag)}
	}
	return Group{Source: source.Name, Pinned: true, DB: broadest.db, Name: string(broadest.prefix)}
}

// MayBeGrouped is false for a name that is a group of its own in every database.
func (l *Layout) MayBeGrouped(key []byte) bool {
	return l.from.pins != nil || l.to.pins != nil || len(l.from.ring.Tag(key)) < len(key) || len(l.to.ring.Tag(key)) < len(key)
}

// GroupsOf returns the groups that a moving key is listed under. A key with neither a tag
// nor a pin is under none: NeedGroups asks for it by name.
func (l *Layout) GroupsOf(db int, key []byte) (groups []Group) {
	if !l.MayBeGrouped(key) {
		return nil
	}
	for _, p := range [...]*placement{l.from, l.to} {
		if g := p.group(l.from.owner(db, key), db, key); (g.Pinned || len(g.Name) < len(key)) && !slices.Contains(groups, g) {
			groups = append(groups, g)
		}
	}
	return groups
}

// NeedGroups adds what a script that is given a key may touch. That is the key's group as
// it was, and as it will be if the new placement gathers it from several shards.
func (l *Layout) NeedGroups(need *Need, db int, key []byte) {
	add := func(g Group) {
		if !g.Pinned && l.Moves(db, []byte(g.Name)) {
			need.Keys = append(need.Keys, Key{db, g.Name})
		}
		need.Groups = append(need.Groups, g)
	}
	from, to := l.Route(db, key)
	was, will := l.from.group(from, db, key), l.to.group(from, db, key)
	if from != to {
		add(was)
	}
	for i, source := range l.from.shards {
		will.Source = source.Name
		if source == to || will == was || l.IsAbandoned(source) {
			continue
		}
		if l.from.hashTag != l.to.hashTag || l.mayStray(db, i) || will.Pinned && !will.isLike(was) || !will.Pinned && l.from.ring.Locate(key) == i {
			add(will)
		}
	}
}

func (g Group) isLike(other Group) bool {
	g.Source = other.Source
	return g == other
}

// mayStray reports whether a source has pinned keys that may now join any group.
func (l *Layout) mayStray(db, source int) bool {
	isSame := func(old, next pin) bool {
		return old.db == next.db && bytes.Equal(old.prefix, next.prefix) && l.from.shards[old.shard] == l.to.shards[next.shard]
	}
	return slices.ContainsFunc(l.from.pins, func(p pin) bool { return p.shard == source && p.covers(db) }) && !slices.EqualFunc(l.from.pins, l.to.pins, isSame)
}

// NeedDatabase is NeedGroups for a script with no keys, which has a place to run only in
// a database that is pinned.
func (l *Layout) NeedDatabase(need *Need, db int) {
	if l.to.pinned(db) != nil || l.from.pinned(db) != nil {
		l.NeedGroups(need, db, nil)
	}
}
