package topology

import (
	"cmp"
	"slices"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/ring"
)

// A Description is all that a placement can be built again from, apart from credentials. Its JSON is
// a stored format.
type Description struct {
	// Cluster is the name of the Redis Cluster that has every key. The rest is then empty.
	Cluster string `json:"cluster,omitempty"`

	Shards        []DescribedShard  `json:"shards,omitempty"` // sorted by name
	Pins          []DescribedPin    `json:"pins,omitempty"`
	Distribution  ring.Distribution `json:"distribution,omitempty"`
	VNodes        int               `json:"vnodes,omitempty"`
	Hash          string            `json:"hash,omitempty"`
	UnsignedChars bool              `json:"unsigned_chars,omitempty"`
	HashTag       []byte            `json:"hash_tag,omitempty"`
}

// A DescribedShard has either Addr, which is host:port or a path, or Master.
type DescribedShard struct {
	Name   string `json:"name"`
	Weight int    `json:"weight"`
	Addr   string `json:"addr,omitempty"`
	Master string `json:"master,omitempty"`
	TLS    bool   `json:"tls,omitempty"`
}

// A DescribedPin is a config.Pin whose prefix may be any bytes.
type DescribedPin struct {
	DB     *int   `json:"db,omitempty"`
	Prefix []byte `json:"prefix,omitempty"`
	Shard  string `json:"shard,omitempty"`
}

// Describe leaves out a pool's MigrateFrom, and its drained shards.
func Describe(pool config.Pool) Description {
	if len(pool.Cluster) > 0 {
		return Description{Cluster: pool.ClusterName}
	}
	r := pool.Ring
	d := Description{Distribution: r.Distribution, VNodes: r.VNodes, Hash: r.Hash, UnsignedChars: r.UnsignedChars, HashTag: []byte(r.HashTag)}
	for _, s := range onRing(pool.Shards) {
		d.Shards = append(d.Shards, DescribeShard(s))
	}
	for _, pin := range pool.Pins {
		d.Pins = append(d.Pins, DescribedPin{pin.DB, []byte(pin.Prefix), pin.Shard})
	}
	return d
}

// DescribeShard needs a shard that has passed the configuration's checks.
func DescribeShard(s config.Shard) DescribedShard {
	e, _ := endpointOf(s)
	return DescribedShard{Name: s.Name, Weight: s.Weight, Addr: e.Address, Master: s.Master, TLS: e.TLS}
}

// Server tells one shard's server from another's.
func (s DescribedShard) Server() string { return cmp.Or(s.Master, s.Addr) }

// Descriptions has those of the layout's placements, by fingerprint. It is not for a layout from For.
func (l *Layout) Descriptions() map[string]Description {
	all := map[string]Description{l.Fingerprint: Describe(l.Config)}
	if l.from != nil {
		all[l.from.fingerprint] = Describe(l.Config.Earlier())
	}
	return all
}

// Has reports whether a shard is on its ring.
func (d Description) Has(name string) bool {
	return slices.ContainsFunc(d.Shards, func(s DescribedShard) bool { return s.Name == name })
}

// Into returns a pool with the described ring in place of its own placement. A shard is reached as
// its line says, if it has one, and otherwise at its described address and with no credentials.
func (d Description) Into(pool config.Pool, lines map[string]config.Shard) config.Pool {
	pool.Ring = config.Ring{Distribution: d.Distribution, VNodes: d.VNodes, Hash: d.Hash, UnsignedChars: d.UnsignedChars, HashTag: string(d.HashTag)}
	pool.Shards, pool.Pins, pool.Cluster, pool.ClusterName, pool.MigrateFrom = nil, []config.Pin{}, nil, "", nil
	byServer := map[string]config.Shard{} // a server with several names keeps them together
	for _, s := range d.Shards {
		line, ok := byServer[s.Server()]
		if !ok {
			line, ok = lines[s.Name]
		}
		if !ok {
			line = config.Shard{Addr: s.Addr, Master: s.Master, TLS: s.TLS}
		}
		byServer[s.Server()] = line
		line.Name, line.Weight, line.Drain = s.Name, s.Weight, false
		pool.Shards = append(pool.Shards, line)
	}
	for _, pin := range d.Pins {
		pool.Pins = append(pool.Pins, config.Pin{DB: pin.DB, Prefix: string(pin.Prefix), Shard: pin.Shard})
	}
	return pool
}
