package config

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/ringproxy/ringproxy/internal/certs"
)

// MigrateFrom is the layout that a pool's keys are moving away from.
type MigrateFrom struct {
	Shards []Shard `yaml:"shards"`
	// Cluster and ClusterName are as in a Pool, in place of Shards.
	Cluster     []Shard `yaml:"cluster"`
	ClusterName string  `yaml:"cluster_name"`
	// Ring and Pins are the pool's own if they are nil.
	Ring *Ring `yaml:"ring"`
	Pins []Pin `yaml:"pins"`
	// KeysPerSecond limits the sweep. Keys that clients ask for move at once.
	KeysPerSecond int `yaml:"keys_per_second" min:"1"`
}

// Etcd makes proxies agree on their pools' layouts. It is off with no Endpoints.
type Etcd struct {
	// Endpoints are host:port, or URLs with http or https.
	Endpoints []string `yaml:"endpoints"`
	// Prefix starts every record's key. Proxies with the same one are one fleet.
	Prefix string `yaml:"prefix"`
	// Lease is how long the others wait for a proxy that has gone silent.
	Lease    time.Duration `yaml:"lease"`
	User     string        `yaml:"user"`
	Password string        `yaml:"password"`
	TLS      ClientTLS     `yaml:"tls"`
}

func (e Etcd) withDefaults() Etcd {
	e.Endpoints = slices.Clone(e.Endpoints)
	e.Prefix, e.Lease = cmp.Or(e.Prefix, "/ringproxy/"), cmp.Or(e.Lease, 10*time.Second)
	return e
}

func (e Etcd) check(found *problems) {
	if e.Lease < 2*time.Second {
		found.add("etcd.lease", "must be at least 2s")
	}
	if len(e.Endpoints) == 0 && found.lines["etcd"] != 0 {
		found.add("etcd", "has no endpoints; add some, or remove the section")
	}
	if _, err := certs.Client(e.TLS).Load(); err != nil {
		found.add("etcd.tls", "%v", err)
	}
}

// Earlier returns the pool as MigrateFrom describes it, or as it is if that is nil.
func (p Pool) Earlier() Pool {
	from := p.MigrateFrom
	if from == nil {
		return p
	}
	p.MigrateFrom, p.Shards, p.Cluster, p.ClusterName = nil, from.Shards, from.Cluster, from.ClusterName
	if len(from.Cluster) > 0 {
		p.Ring, p.Pins = defaultRing, nil
	}
	if from.Ring != nil {
		p.Ring = *from.Ring
	}
	if from.Pins != nil {
		p.Pins = from.Pins
	}
	return p
}

func (p Pool) migrateFromWithDefaults() *MigrateFrom {
	if p.MigrateFrom == nil {
		return nil
	}
	earlier := p.Earlier().withDefaults()
	return &MigrateFrom{
		Shards: earlier.Shards, Cluster: earlier.Cluster, ClusterName: earlier.ClusterName, Ring: &earlier.Ring, Pins: append([]Pin{}, earlier.Pins...),
		KeysPerSecond: cmp.Or(p.MigrateFrom.KeysPerSecond, p.KeysPerSecond),
	}
}

func (p Pool) checkMigration(found *problems, pool string) {
	path, earlier, before := pool+".migrate_from", p.Earlier(), len(found.list)
	earlier.checkPlacement(found, path)
	p.checkClusterNames(found, pool, earlier)
	if len(found.list) > before && earlier.Cluster == nil && found.lines[path+".pins"] == 0 && len(p.Pins) > 0 {
		found.add(path, "takes the pool's pins unless it has its own; write pins: [] if it had none")
	}
	if p.EjectAfter > 0 {
		found.add(pool+".eject_after", "cannot be used while keys move; take it out until migrate_from has gone")
	}
	oldNames, names := mainNames(onRing(earlier.Shards)), mainNames(onRing(p.Shards))
	for i := range earlier.Shards {
		old, at := &earlier.Shards[i], fmt.Sprintf("%s.shards[%d]", path, i)
		readPassword(found, at, old.PasswordFile, &old.Password)
		server, _ := old.server()
		if i := slices.IndexFunc(p.Shards, func(s Shard) bool {
			other, _ := s.server()
			return !s.Drain && !old.Drain && s.Name == names[other] && old.Name == oldNames[server] && (s.Name == old.Name) != (other == server)
		}); i >= 0 {
			found.add(at, "and the shard at %s must have both the same name and the same server, or neither",
				found.place(fmt.Sprintf("%s.shards[%d]", pool, i)))
		}
	}
}

// checkOwnServers refuses reshard: auto on a server that another pool uses, since a server has one record.
func (c *Config) checkOwnServers(found *problems, name string) {
	pool := c.Pools[name]
	if pool.Reshard != Auto {
		return
	}
	own := mainNames(pool.Shards)
	for _, other := range slices.Sorted(maps.Keys(c.Pools)) {
		for _, s := range c.Pools[other].Shards {
			if server, err := s.server(); other != name && err == nil && s.Master == "" && own[server] != "" {
				found.add("pools."+name+".reshard", "auto needs servers of the pool's own, and pool %s also uses %s; "+
					"serve both as one pool, whose clients select their databases", other, server)
				return
			}
		}
	}
}
