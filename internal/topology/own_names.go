package topology

import "bytes"

// The function libraries in which a migration keeps its Mark and its record on Redis.
const (
	MarkLibrary   = "ringproxy_migration"
	RecordLibrary = "ringproxy_record"
)

// IsOwnLibrary reports whether a function library is the proxy's.
func IsOwnLibrary(name string) bool { return name == MarkLibrary || name == RecordLibrary }

// The keys that the proxy puts on shards for itself.
const (
	// OwnPrefix starts them all, and may start a user's key too.
	OwnPrefix       = "ringproxy:"
	MigrationPrefix = OwnPrefix + "migration:"
	// BorrowedPrefix starts the copies that an emulated command runs on.
	BorrowedPrefix = OwnPrefix + "borrowed:"
	// WaitMark is the key, or the channel, that is written ahead of a WAIT. In a Cluster a hash tag follows it.
	WaitMark = OwnPrefix + "wait"
)

// IsOwnKey reports whether a key is one of those.
func IsOwnKey(key []byte) bool {
	return bytes.HasPrefix(key, []byte(MigrationPrefix)) || bytes.HasPrefix(key, []byte(BorrowedPrefix)) ||
		string(key) == WaitMark || bytes.HasPrefix(key, []byte(WaitMark+"{"))
}
