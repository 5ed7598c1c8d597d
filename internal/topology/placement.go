package topology

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"
	"strconv"

	"github.com/cespare/xxhash/v2"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/ring"
)

// A placement says which shard owns each key. It is immutable.
type placement struct {
	names       []string // sorted; its indexes are into this
	shards      []*Shard // by name. A server with several names is here once for each.
	distinct    []*Shard
	ring        *ring.Ring
	hashTag     string
	shares      []float64
	pins        []pin // by precedence
	fingerprint string
}

const anyDB = -1

type pin struct {
	db     int
	prefix []byte // empty for a whole database
	shard  int
	// home is the same for pins that name one shard, and differs for all others. It is never 0.
	home int
}

// newPlacement needs the pool's shards sorted by name, and shards in the same order.
func newPlacement(pool config.Pool, shards []*Shard) (*placement, error) {
	r, err := newRing(pool)
	if err != nil {
		return nil, err
	}
	p := &placement{shards: shards, ring: r, hashTag: pool.Ring.HashTag, shares: r.Shares(), fingerprint: r.Fingerprint()}
	for i, cfg := range pool.Shards {
		if p.names = append(p.names, cfg.Name); shards[i].Name == cfg.Name {
			p.distinct = append(p.distinct, shards[i])
		} else { // giving the name a server of its own moves its keys
			p.fingerprint = fmt.Sprintf("%016x", xxhash.Sum64(fmt.Appendf(nil, "%s %x=%x", p.fingerprint, cfg.Name, shards[i].Name)))
		}
	}
	if p.cluster() != nil {
		p.fingerprint = fmt.Sprintf("%016x", xxhash.Sum64String("slots "+pool.ClusterName))
	}
	if p.pins, err = placePins(pool, p.names); err != nil {
		return nil, err
	}
	for _, pin := range p.pins {
		p.fingerprint = fmt.Sprintf("%016x", xxhash.Sum64(fmt.Appendf(nil, "%s %d %x %d", p.fingerprint, pin.db, pin.prefix, pin.shard)))
	}
	return p, nil
}

// placePins returns them by precedence. Where one with no shard lives is a stored format.
func placePins(pool config.Pool, names []string) (pins []pin, err error) {
	var untagged *ring.Ring
	if slices.ContainsFunc(pool.Pins, func(p config.Pin) bool { return p.Shard == "" }) {
		pool.Ring.HashTag = config.Off
		if untagged, err = newRing(pool); err != nil {
			return nil, err
		}
	}
	for i, cfg := range pool.Pins {
		next := pin{db: anyDB, prefix: []byte(cfg.Prefix), shard: slices.Index(names, cfg.Shard)}
		if cfg.DB != nil {
			next.db = *cfg.DB
		}
		if next.home = 1 + next.shard; cfg.Shard == "" {
			next.home = -1 - i
			next.shard = untagged.Locate([]byte(cmp.Or(cfg.Prefix, "db:"+strconv.Itoa(next.db))))
		}
		pins = append(pins, next)
	}
	slices.SortFunc(pins, pin.rank)
	return pins, nil
}

// cluster returns the one that has all the keys, or nil.
func (p *placement) cluster() *Cluster { return p.shards[0].Cluster }

// newRing knows nothing of pins.
func newRing(pool config.Pool) (*ring.Ring, error) {
	shards := make([]ring.Shard, len(pool.Shards))
	for i, s := range pool.Shards {
		shards[i] = ring.Shard{Name: s.Name, Weight: s.Weight}
	}
	cfg := pool.Ring
	if cfg.HashTag == config.Off {
		cfg.HashTag = ""
	}
	var hash func([]byte) uint64
	if cfg.Hash != "" && cfg.Hash != "xxh64" {
		var err error
		if hash, err = ring.TwemproxyHash(cfg.Hash, cfg.UnsignedChars); err != nil {
			return nil, err
		}
	}
	return ring.New(shards, ring.WithDistribution(cfg.Distribution), ring.WithVNodes(cfg.VNodes), ring.WithHashTag(cfg.HashTag), ring.WithHash(hash))
}

// rank orders pins by precedence: whole databases, then longer prefixes, then
// those for one database.
func (p pin) rank(other pin) int {
	whole := func(p pin) int { return min(len(p.prefix), 1) }
	return cmp.Or(whole(p)-whole(other), len(other.prefix)-len(p.prefix), other.db-p.db, bytes.Compare(p.prefix, other.prefix))
}

func (p *pin) covers(db int) bool { return p.db == anyDB || p.db == db }

func (p *placement) locate(db int, key []byte) int {
	if p.pins != nil {
		if pin := p.pinOf(db, key); pin != nil {
			return pin.shard
		}
	}
	return p.ring.Locate(key)
}

// pinOf tries the hash tag too, so that a key and another that has it as a tag stay together.
func (p *placement) pinOf(db int, key []byte) *pin {
	if p.pins == nil {
		return nil
	}
	for _, text := range [...][]byte{key, p.ring.Tag(key)} {
		for i := range p.pins {
			if pin := &p.pins[i]; pin.covers(db) && bytes.HasPrefix(text, pin.prefix) {
				return pin
			}
		}
	}
	return nil
}

func (p *placement) owner(db int, key []byte) *Shard { return p.shards[p.locate(db, key)] }

// pinned returns the shard that the whole of a database is pinned to, or nil.
func (p *placement) pinned(db int) *Shard {
	for _, pin := range p.pins {
		if pin.db == db && len(pin.prefix) == 0 {
			return p.shards[pin.shard]
		}
	}
	return nil
}

// onlyShard returns the shard that holds the whole of a database, or nil.
func (p *placement) onlyShard(db int) *Shard {
	if len(p.distinct) == 1 && p.cluster() == nil {
		return p.shards[0]
	}
	return p.pinned(db)
}

// OnlyShard returns the shard that holds the whole of a database, if one does.
func (l *Layout) OnlyShard(db int) (shard int, ok bool) {
	only := l.to.onlyShard(db)
	if only == nil || l.from != nil && l.from.onlyShard(db) != only {
		return 0, false
	}
	return slices.Index(l.Shards, only), true
}

// ScriptShard is OnlyShard for a request that has waited for what NeedDatabase names.
func (l *Layout) ScriptShard(db int) (shard int, ok bool) {
	if only := l.to.onlyShard(db); l.from != nil && only != nil && (l.to.pinned(db) != nil || l.from.pinned(db) != nil) {
		return slices.Index(l.Shards, only), true
	}
	return l.OnlyShard(db)
}

// Confines reports whether all keys that start with prefix are on the same shard, once
// the prefix's groups have moved.
func (l *Layout) Confines(db int, prefix []byte) bool {
	if _, ok := l.ScriptShard(db); ok {
		return true
	}
	return l.to.confines(db, prefix) || l.from != nil && len(l.to.distinct) == 1 && l.to.cluster() == nil && l.from.confines(db, prefix)
}

func (p *placement) confines(db int, prefix []byte) bool {
	confined := len(p.ring.Tag(prefix)) < len(prefix)
	for _, pin := range p.pins {
		switch {
		case !pin.covers(db):
		case bytes.HasPrefix(prefix, pin.prefix):
			confined = true
		case bytes.HasPrefix(pin.prefix, prefix) && p.shards[pin.shard] != p.owner(db, prefix):
			return false
		}
	}
	return confined
}

// HasDatabasePins reports whether a key's owner can depend on its database.
func (l *Layout) HasDatabasePins() bool {
	isForOne := func(p pin) bool { return p.db != anyDB }
	return slices.ContainsFunc(l.to.pins, isForOne) || l.from != nil && slices.ContainsFunc(l.from.pins, isForOne)
}
