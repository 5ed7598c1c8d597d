package simulation

import (
	"slices"
	"strings"
	"time"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/fleet"
	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// The settings of every pool in a World.
const (
	Timeout       = timeout
	Lease         = leaseTime
	KeysPerSecond = 10
)

// A World is the models as other packages' tests see them: the shards a, b and c, and an etcd.
// Nothing goes wrong in it but what the test does. Any goroutine of its synctest bubble may use it.
type World struct{ world *world }

// NewWorld returns a world whose shards are empty.
func NewWorld(protocol config.Protocol) World {
	return World{newWorld(1, protocol == config.Memcached, time.Millisecond, "a", "b", "c")}
}

func (w *world) locked(do func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	do()
}

// Layout names each shard by its letter. If from is empty it has no migrate_from.
func (w World) Layout(from, to string) *topology.Layout {
	return w.world.newLayout(file{from: from, to: to, rate: KeysPerSecond})
}

// NewStore returns a Store with connections of its own.
func (w World) NewStore() migrate.Store {
	return w.world.newStore(&process{sawReplica: map[*server]bool{}}, timeout, "")
}

// Registry returns a client of etcd.
func (w World) Registry() fleet.Registry { return registry{&w.world.etcd, new(process)} }

// StopEtcd makes etcd unavailable for a time.
func (w World) StopEtcd(d time.Duration) {
	w.world.locked(func() { w.world.etcd.restart(w.world.etcd.etcdData, d) })
}

// BackUpEtcd returns a function that starts etcd again with what it has now.
func (w World) BackUpEtcd() (restore func()) {
	var backup etcdData
	w.world.locked(func() { backup = w.world.etcd.clone() })
	return func() { w.world.locked(func() { w.world.etcd.restart(backup, 0) }) }
}

// Fill gives each key its own name as its value, on its owner among the shards named.
func (w World) Fill(shards string, keys ...topology.Key) {
	layout := w.Layout("", shards)
	for _, k := range keys {
		w.Shard(layout.Owner(k.DB, []byte(k.Name)).Name).Set(k, k.Name)
	}
}

// Holders returns the letters of the shards that have a key, in order.
func (w World) Holders(k topology.Key) string {
	return strings.Join(slices.DeleteFunc([]string{"a", "b", "c"}, func(name string) bool { return w.Shard(name).Get(k) == "" }), "")
}

// A Shard is reached directly, with no proxy and no delay.
type Shard struct {
	world *world
	shard *shard
}

// Shard returns the one with a letter.
func (w World) Shard(name string) Shard { return Shard{w.world, w.world.shards[name]} }

// Set writes a key that does not expire.
func (s Shard) Set(k topology.Key, value string) {
	s.world.locked(func() { s.shard.put(k, item{value: value}) })
}

// Get gives "" for a miss.
func (s Shard) Get(k topology.Key) (value string) {
	s.world.locked(func() {
		if it, ok := s.shard.get(k); ok {
			value = it.value
		}
	})
	return value
}

// Delete removes a key.
func (s Shard) Delete(k topology.Key) { s.world.locked(func() { delete(s.shard.items, k) }) }

// Save makes the dump that Restart loads.
func (s Shard) Save() { s.world.locked(func() { s.shard.dump = s.shard.clone() }) }

// Restart starts another run from the last dump. It is down for a time, and then loads for a time.
func (s Shard) Restart(down, loading time.Duration) {
	s.world.locked(func() {
		s.shard.restart(s.shard.dump, s.world.isCache)
		s.shard.downUntil, s.shard.loadingUntil = time.Now().Add(down), time.Now().Add(down+loading)
	})
}

// Pause keeps it from answering for a time.
func (s Shard) Pause(d time.Duration) {
	s.world.locked(func() { s.shard.pausedUntil = time.Now().Add(d) })
}

// AddReplica gives it a replica, which keeps up.
func (s Shard) AddReplica() { s.world.locked(s.shard.attachReplica) }

// StallReplica keeps its replica behind for a time.
func (s Shard) StallReplica(d time.Duration) {
	s.world.locked(func() { s.shard.laggingUntil = time.Now().Add(d) })
}

// DetachReplica makes its replica leave, as one does that is promoted.
func (s Shard) DetachReplica() { s.world.locked(func() { s.shard.follows = false }) }

// GetFromReplica is Get on its replica.
func (s Shard) GetFromReplica(k topology.Key) (value string) {
	s.world.locked(func() { value = s.shard.replica.items[k].value })
	return value
}
