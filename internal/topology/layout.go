// Package topology knows which shards a pool has, how to reach them and whether
// they answer. It knows no protocol: probes are given to it.
//
// A Layout is immutable, and is what workers route by. A Shard outlives the layouts
// that it is in; its health and its target change, and any goroutine may use them.
package topology

import (
	"crypto/tls"
	"fmt"
	"slices"
	"strings"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/endpoint"
	"github.com/ringproxy/ringproxy/ring"
)

// A Layout is a snapshot of a pool's routing and settings.
type Layout struct {
	// Config is the resolved pool, with its shards in the order of Shards.
	Config config.Pool
	// Shards are sorted by name, so that an index means the same on every proxy
	// with the same shards. The ring's indexes are into this slice.
	Shards []*Shard
	// Guests own no keys here, but do in a layout that other clients still or already
	// use. Subscribers listen to them, so that a change of layout loses no message.
	Guests   []*Shard
	Ring     *ring.Ring
	Shares   []float64 // of the ring, by shard
	ShardTLS *tls.Config
	// Fingerprint is equal for configurations that place keys alike.
	Fingerprint string

	pins    []pin    // by precedence
	ejected []bool   // by shard; nil if none is
	targets []Target // by shard, until Commit gives them to the shards
}

// NewLayout builds the layout of a pool from config.Config.Resolve. It keeps those
// shards of previous, which may be nil, whose name and server are unchanged. It
// contacts nothing, and changes nothing before Commit.
func NewLayout(pool config.Pool, previous *Layout) (*Layout, error) {
	byName := func(a, b config.Shard) int { return strings.Compare(a.Name, b.Name) }
	pool.Shards = slices.SortedFunc(slices.Values(pool.Shards), byName)
	placement, err := pool.NewRing()
	if err != nil {
		return nil, err
	}
	shardTLS, err := pool.ShardTLS.Load()
	if err != nil {
		return nil, err
	}
	l := &Layout{Config: pool, Ring: placement, Shares: placement.Shares(), ShardTLS: shardTLS, Fingerprint: placement.Fingerprint()}
	var ejected []*Shard
	for _, cfg := range pool.Shards {
		shard, target, err := newShard(cfg, pool.Sentinel, shardTLS)
		if err != nil {
			return nil, err
		}
		if previous != nil {
			if i := slices.IndexFunc(previous.Shards, shard.sameServer); i >= 0 && (cfg.Master == "" || previous.sharesSentinel(pool)) {
				if shard = previous.Shards[i]; previous.IsEjected(i) {
					ejected = append(ejected, shard)
				}
			}
		}
		l.Shards, l.targets = append(l.Shards, shard), append(l.targets, target)
	}
	l.addPins(pool.Pins)
	for i, shard := range l.Shards {
		if slices.Contains(ejected, shard) && !l.isCache(i) {
			return nil, fmt.Errorf("shard %s is ejected and would be flushed on its return; "+
				"wait for that, or remove it, before pinning it or taking out eject_after", shard.Name)
		}
	}
	return l.WithEjected(ejected), nil
}

// sharesSentinel reports whether the pool's Sentinels are still the same group, whose
// epochs can be compared with those seen so far.
func (l *Layout) sharesSentinel(pool config.Pool) bool {
	address := func(addr string) string { e, _ := endpoint.Parse(addr); return e.Address }
	return slices.ContainsFunc(pool.Sentinel.Addrs, func(a string) bool {
		return slices.ContainsFunc(l.Config.Sentinel.Addrs, func(b string) bool { return address(a) == address(b) })
	})
}

// Commit gives the kept shards their new credentials and certificates, for the
// links that are dialled from now on.
func (l *Layout) Commit() {
	for i, shard := range l.Shards {
		shard.retarget(l.targets[i])
	}
}

// WithGuests returns a copy of l whose guests are the servers that only other has.
func (l *Layout) WithGuests(other *Layout) *Layout {
	with := *l
	with.Guests = slices.DeleteFunc(slices.Clone(other.Shards), func(guest *Shard) bool {
		return slices.ContainsFunc(l.Shards, func(s *Shard) bool { return s.server == guest.server })
	})
	return &with
}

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

// RoutesLike reports whether every key goes to the same server in both layouts.
func (l *Layout) RoutesLike(other *Layout) bool {
	return l.Fingerprint == other.Fingerprint && slices.Equal(l.Shards, other.Shards) && slices.Equal(l.ejected, other.ejected)
}

// Servers returns the shards and their replicas.
func (l *Layout) Servers() []*Shard {
	servers := slices.Clone(l.Shards)
	for _, shard := range l.Shards {
		if shard.Replica != nil {
			servers = append(servers, shard.Replica)
		}
	}
	return servers
}

// Locate returns the index of the shard that has a key in a database.
func (l *Layout) Locate(db int, key []byte) int {
	if l.pins != nil {
		if shard, ok := l.pinned(db, key); ok {
			return shard
		}
	}
	shard := l.Ring.Locate(key)
	if l.IsEjected(shard) {
		return l.standIn(key)
	}
	return shard
}

func (l *Layout) standIn(key []byte) (shard int) {
	for shard = range l.Ring.Successors(key) {
		if !l.ejected[shard] {
			break
		}
	}
	return shard
}

// AnyUp returns the index of a shard that is up, or 0 if none is.
func (l *Layout) AnyUp() int { return max(0, slices.IndexFunc(l.Shards, (*Shard).Up)) }
