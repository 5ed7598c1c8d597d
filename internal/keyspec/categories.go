package keyspec

import "slices"

// Categories is a set of Redis's ACL categories. Zero means that they are not known.
type Categories uint32

// CategoryNames are in the order of their bits.
var CategoryNames = []string{
	"@keyspace", "@read", "@write", "@set", "@sortedset", "@list", "@hash", "@string", "@bitmap", "@hyperloglog", "@geo", "@stream",
	"@pubsub", "@admin", "@fast", "@slow", "@blocking", "@dangerous", "@connection", "@transaction", "@scripting", "@all",
}

// Category returns the one of that name, or 0.
func Category(name string) Categories {
	if i := slices.Index(CategoryNames, name); i >= 0 {
		return 1 << i
	}
	return 0
}
