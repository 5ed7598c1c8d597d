package topology

// WillShareGroup reports whether the new placement has two keys in one group on one shard.
func (l *Layout) WillShareGroup(db int, a, b string) bool {
	group := func(key string) Group { return l.to.group(l.to.owner(db, []byte(key)), db, []byte(key)) }
	return group(a) == group(b)
}
