package migrate

import (
	"sync"

	"github.com/ringproxy/ringproxy/internal/topology"
)

const (
	// maxUsedBytes bounds a usedKeys, which then learns no more.
	maxUsedBytes = 64 << 20
	// keyOverhead is about what a name costs in a map, beside its text.
	keyOverhead = 64
)

// usedKeys are those that this proxy has let clients use on their new owners. Only such a key
// can have been changed or deleted there by them. Any goroutine may use it.
type usedKeys struct {
	mu    sync.Mutex
	keys  map[topology.Key]struct{}
	bytes int
}

func (u *usedKeys) add(keys []topology.Key) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.keys == nil {
		u.keys = map[topology.Key]struct{}{}
	}
	for _, key := range keys {
		if _, known := u.keys[key]; !known && u.bytes < maxUsedBytes {
			u.keys[key], u.bytes = struct{}{}, u.bytes+len(key.Name)+keyOverhead
		}
	}
}

func (u *usedKeys) has(key topology.Key) bool {
	u.mu.Lock()
	defer u.mu.Unlock()
	_, ok := u.keys[key]
	return ok
}

func (u *usedKeys) list() (keys []topology.Key) {
	u.mu.Lock()
	defer u.mu.Unlock()
	for key := range u.keys {
		keys = append(keys, key)
	}
	return keys
}
