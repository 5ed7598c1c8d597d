// Package topology knows which shards a pool has, how to reach them and whether
// they answer. It knows no protocol and contacts no shard: package backend does that.
//
// A Layout is immutable, and is what workers route by. A Shard outlives the layouts
// that it is in; its health and its target change, and any goroutine may use them.
package topology

import (
	"crypto/tls"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/certs"
	"github.com/ringproxy/ringproxy/internal/endpoint"
)

// A Layout is a snapshot of a pool's routing and settings.
type Layout struct {
	Config config.Pool // resolved
	// Shards are sorted by name, so that an index means the same on every proxy
	// with the same shards. While keys move they are those of both placements.
	Shards []*Shard
	// PubSubOnly are shards that own no keys here, but do in a layout that other clients still or already
	// use. Subscribers listen to them, so that a change of layout loses no message.
	PubSubOnly []*Shard
	Shares     []float64 // of the ring, by shard
	ShardTLS   *tls.Config
	// Fingerprint is equal for configurations that place keys alike.
	Fingerprint string
	// Mover is set while keys may be on their earlier owners.
	Mover Mover

	to, from  *placement
	sources   []*Shard              // those of from, less the abandoned
	abandoned []*Shard              // whose keys are given up
	index     []int                 // into Shards, by shard of to
	ejected   []bool                // by shard; nil if none is
	targets   map[*Shard]Target     // until Commit gives them to the shards
	seeds     map[*Cluster][]string // likewise
	// These are set by WithNodes. The first is nil unless to is a Cluster, whose nodes start at index[0].
	slots *SlotMap
	maps  map[*Cluster]*SlotMap
}

// NewLayout builds the layout of a pool from config.Config.Resolve. It keeps those
// shards of previous, which may be nil, whose name and server are unchanged. It
// contacts nothing, and changes nothing before Commit.
func NewLayout(pool config.Pool, previous *Layout) (l *Layout, err error) {
	l = &Layout{Config: pool, targets: map[*Shard]Target{}, seeds: map[*Cluster][]string{}}
	if l.ShardTLS, err = certs.Client(pool.ShardTLS).Load(); err != nil {
		return nil, err
	}
	if l.to, err = l.place(pool, previous); err != nil {
		return nil, err
	}
	if pool.MigrateFrom != nil {
		if l.from, err = l.place(pool.Earlier(), previous); err != nil {
			return nil, err
		}
		if l.from.fingerprint == l.to.fingerprint {
			return nil, errors.New("migrate_from places every key as the pool does; take it out")
		}
	}
	l.noteAbandoned()
	if l.arrange(); previous == nil {
		return l, nil
	}
	ejected := slices.DeleteFunc(previous.Ejected(), func(s *Shard) bool { return !slices.Contains(l.Shards, s) })
	for _, shard := range ejected {
		if !l.IsEjectable(slices.Index(l.Shards, shard)) {
			return nil, fmt.Errorf("shard %s is ejected and would be flushed on its return; "+
				"wait for that, or remove it, before pinning it or taking out eject_after", shard.Name)
		}
	}
	return l.WithEjected(ejected), nil
}

func (l *Layout) place(pool config.Pool, previous *Layout) (*placement, error) {
	if len(pool.Cluster) > 0 {
		return l.placeInCluster(pool, previous)
	}
	pool.Shards = onRing(pool.Shards)
	var shards []*Shard
	for _, cfg := range pool.Shards {
		shard, target, err := newShard(cfg, pool.ReplicaReads || pool.Sentinel.ReplicaReads, l.ShardTLS)
		if err != nil {
			return nil, err
		}
		// A server with several names is one shard, under the first.
		if i := slices.IndexFunc(shards, func(s *Shard) bool { return s.server == shard.server }); i >= 0 {
			shards = append(shards, shards[i])
			continue
		}
		if l.to != nil {
			if i := slices.IndexFunc(l.to.shards, func(s *Shard) bool { return s.Name == shard.Name }); i >= 0 {
				shards = append(shards, l.to.shards[i])
				continue
			}
		}
		if previous != nil && (cfg.Master == "" || previous.sharesSentinel(pool)) {
			if i := slices.IndexFunc(previous.Shards, shard.sameServer); i >= 0 {
				shard = previous.Shards[i]
			}
		}
		shards, l.targets[shard] = append(shards, shard), target
	}
	return newPlacement(pool, shards)
}

// onRing returns the shards that are not drained, sorted by name.
func onRing(shards []config.Shard) []config.Shard {
	shards = slices.DeleteFunc(slices.Clone(shards), func(s config.Shard) bool { return s.Drain })
	slices.SortFunc(shards, func(a, b config.Shard) int { return strings.Compare(a.Name, b.Name) })
	return shards
}

func (l *Layout) placeInCluster(pool config.Pool, previous *Layout) (*placement, error) {
	var login endpoint.Endpoint
	for _, seed := range pool.Cluster {
		e, err := endpointOf(seed)
		if e.Address = ""; err != nil {
			return nil, err
		}
		if login.Password == "" && !login.TLS {
			login = e
		}
	}
	target := NewTarget(login, l.ShardTLS)
	whole := buildShard(pool.ClusterName, "a Cluster at "+strings.Join(seedsOf(pool), ", "), target)
	whole.Cluster = newCluster(pool, whole)
	if previous != nil {
		if i := slices.IndexFunc(previous.Shards, whole.sameServer); i >= 0 {
			whole = previous.Shards[i]
		}
	}
	l.targets[whole], l.seeds[whole.Cluster] = target, seedsOf(pool)
	pool.Shards, pool.Ring.VNodes = []config.Shard{{Name: whole.Name, Weight: 1}}, 1
	return newPlacement(pool, []*Shard{whole})
}

// arrange fills in what follows from the placements.
func (l *Layout) arrange() {
	l.Shards, l.Fingerprint = slices.Clone(l.to.distinct), l.to.fingerprint
	if l.from != nil {
		l.sources = slices.DeleteFunc(slices.Clone(l.from.distinct), l.IsAbandoned)
		l.Shards = append(l.Shards, l.sources...)
		slices.SortFunc(l.Shards, func(a, b *Shard) int { return strings.Compare(a.Name, b.Name) })
		l.Shards = slices.Compact(l.Shards)
	}
	l.Shares = make([]float64, len(l.Shards))
	for i, shard := range l.to.shards {
		l.index = append(l.index, slices.Index(l.Shards, shard))
		l.Shares[l.index[i]] += l.to.shares[i]
	}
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
	for shard, target := range l.targets {
		shard.retarget(target)
	}
	for cluster, seeds := range l.seeds {
		cluster.seeds.Store(&seeds)
		for _, node := range cluster.Map().Nodes {
			node.retarget(cluster.Whole.Target())
		}
	}
}

// ChangesLogins reports whether Commit would give a kept shard another user or password.
func (l *Layout) ChangesLogins() bool {
	for shard, next := range l.targets {
		if now := shard.Target(); now.User != next.User || now.Password != next.Password {
			return true
		}
	}
	return false
}

// WithPubSubOn returns a copy of l whose subscribers also listen to the servers that only other has.
func (l *Layout) WithPubSubOn(other *Layout) *Layout {
	with := *l
	with.PubSubOnly = slices.DeleteFunc(slices.Clone(other.Shards), func(theirs *Shard) bool {
		return slices.ContainsFunc(l.Shards, func(s *Shard) bool { return s.server == theirs.server })
	})
	return &with
}

// RoutesLike reports whether every key goes to the same server in both layouts, or else to another
// node of a Cluster that has the same nodes.
func (l *Layout) RoutesLike(other *Layout) bool {
	return l.Plan() == other.Plan() && l.Mover == other.Mover &&
		slices.Equal(l.Shards, other.Shards) && slices.Equal(l.ejected, other.ejected)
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
func (l *Layout) Locate(db int, key []byte) int { return l.Place(db, key).Shard }

func (l *Layout) locateOnRing(db int, key []byte) int {
	shard := l.index[l.to.locate(db, key)]
	if l.IsEjected(shard) {
		return l.successor(key)
	}
	return shard
}

// Owner is Locate that returns the shard itself.
func (l *Layout) Owner(db int, key []byte) *Shard { return l.Shards[l.Locate(db, key)] }

// NameFor is Owner's name, or that of its several names which the key's place on the ring has.
func (l *Layout) NameFor(db int, key []byte) string {
	if l.slots != nil {
		return l.Owner(db, key).Name
	}
	return l.to.names[l.to.locate(db, key)]
}

// NamesOf returns all of a shard's names on the ring.
func (l *Layout) NamesOf(shard *Shard) (names []string) {
	for i, s := range l.to.shards {
		if s == shard {
			names = append(names, l.to.names[i])
		}
	}
	return names
}

// Imbalance returns a warning if the ring gives some shards no key at all, or else "".
func (l *Layout) Imbalance() string {
	var idle []string
	for _, shard := range l.to.distinct {
		if l.Shares[slices.Index(l.Shards, shard)] == 0 {
			idle = append(idle, shard.Name)
		}
	}
	if idle == nil {
		return ""
	}
	remedy := "raise their weights"
	if l.Config.Ring.Hash == "crc32" {
		remedy = "crc32 has only 15 bits, so choose another hash, such as crc32a"
	}
	return "the ring gives no keys to " + strings.Join(idle, ", ") + "; " + remedy + ", and move the keys with reshard: auto or migrate_from"
}

// ReadsReplicas reports whether the pool has replica_reads.
func (l *Layout) ReadsReplicas() bool { return l.Config.ReplicaReads || l.Config.Sentinel.ReplicaReads }

// AnyUp returns the index of a shard that is up, or 0 if none is.
func (l *Layout) AnyUp() int { return max(0, slices.IndexFunc(l.Shards, (*Shard).Up)) }
