package topology

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/ring"
)

// A placement says which shard owns each key. It is immutable.
type placement struct {
	shards      []*Shard // sorted by name; its indexes are into this
	ring        *ring.Ring
	shares      []float64
	pins        []pin // by precedence
	fingerprint string
}

const anyDB = -1

type pin struct {
	db     int
	prefix []byte // empty for a whole database
	shard  int
}

// newPlacement needs the pool's shards sorted by name, and shards in the same order.
func newPlacement(pool config.Pool, shards []*Shard) (*placement, error) {
	r, err := newRing(pool)
	if err != nil {
		return nil, err
	}
	p := &placement{shards: shards, ring: r, shares: r.Shares(), fingerprint: r.Fingerprint()}
	for _, cfg := range pool.Pins {
		next := pin{db: anyDB, prefix: []byte(cfg.Prefix)}
		if cfg.DB != nil {
			next.db = *cfg.DB
		}
		next.shard = slices.IndexFunc(shards, func(s *Shard) bool { return s.Name == cfg.Shard })
		p.pins = append(p.pins, next)
	}
	slices.SortFunc(p.pins, pin.rank)
	for _, pin := range p.pins {
		p.fingerprint = fmt.Sprintf("%016x", xxhash.Sum64(fmt.Appendf(nil, "%s %d %x %d", p.fingerprint, pin.db, pin.prefix, pin.shard)))
	}
	return p, nil
}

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
		// The hash tag is tried too, so that a key and another that has it as a tag stay together.
		for _, text := range [...][]byte{key, p.ring.Tag(key)} {
			for i := range p.pins {
				if pin := &p.pins[i]; pin.covers(db) && bytes.HasPrefix(text, pin.prefix) {
					return pin.shard
				}
			}
		}
	}
	return p.ring.Locate(key)
}

func (p *placement) owner(db int, key []byte) *Shard { return p.shards[p.locate(db, key)] }

// home returns the shard that holds the whole of a database, or nil.
func (p *placement) home(db int) *Shard {
	for _, pin := range p.pins {
		if pin.db == db && len(pin.prefix) == 0 {
			return p.shards[pin.shard]
		}
	}
	if len(p.shards) == 1 {
		return p.shards[0]
	}
	return nil
}

// Home returns the shard that holds the whole of a database, if one does.
func (l *Layout) Home(db int) (shard int, ok bool) {
	home := l.to.home(db)
	if home == nil || l.from != nil && l.from.home(db) != home {
		return 0, false
	}
	return slices.Index(l.Shards, home), true
}

// Confines reports whether all keys that start with prefix are on the same shard.
func (l *Layout) Confines(db int, prefix []byte) bool {
	if _, ok := l.Home(db); ok {
		return true
	}
	return l.to.confines(db, prefix) && (l.from == nil || l.from.confines(db, prefix) && !l.Moves(db, prefix))
}

func (p *placement) confines(db int, prefix []byte) bool {
	confined := len(p.ring.Tag(prefix)) < len(prefix)
	for _, pin := range p.pins {
		switch {
		case !pin.covers(db):
		case bytes.HasPrefix(prefix, pin.prefix):
			confined = true
		case bytes.HasPrefix(pin.prefix, prefix) && pin.shard != p.locate(db, prefix):
			return false
		}
	}
	return confined
}

// HasDatabasePins reports whether a key's owner can depend on its database.
func (l *Layout) HasDatabasePins() bool {
	return slices.ContainsFunc(l.to.pins, func(p pin) bool { return p.db != anyDB })
}
