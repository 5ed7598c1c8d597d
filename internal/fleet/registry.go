package fleet

import (
	"context"
	"errors"
	"time"
)

// ErrNoLease says that a lease has run out, or is from after the copy that etcd was restored from.
var ErrNoLease = errors.New("the lease has gone")

// A Lease takes its entries with it when it runs out. 0 is none.
type Lease int64

// A Registry is what a fleet needs of etcd. Any goroutine may use it.
type Registry interface {
	// Get returns the entries under a prefix, as they were at one revision.
	Get(ctx context.Context, prefix string) (revision int64, entries []Entry, err error)
	// Commit makes all the changes at once if all the conditions hold.
	Commit(ctx context.Context, conditions []Condition, changes ...Entry) (bool, error)
	// Watch calls changed after changes under a prefix, until ctx ends or it can go on no more.
	Watch(ctx context.Context, prefix string, changed func())
	Grant(ctx context.Context, ttl time.Duration) (Lease, error)
	KeepAlive(ctx context.Context, lease Lease) error
	Revoke(ctx context.Context, lease Lease) error
}

// An Entry is a key and its value. As a change, one with no value deletes the key.
type Entry struct {
	Key, Value string
	Lease      Lease
	Revision   int64 // of its last change
}

// A Condition is on a key, or on all those that start with it.
type Condition struct {
	Key   string
	Test  Test
	Value int64
}

// A Test says what a Condition's value is compared with.
type Test uint8

// The tests.
const (
	ChangedAt        Test = iota // the key's revision, which is 0 if it is missing
	HeldBy                       // its lease
	NoneChangedAfter             // the revisions of the keys that start with it
)
