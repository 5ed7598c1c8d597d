// Package config is ringproxy's configuration: its schema, its defaults and its
// checks. It contacts nothing.
//
// In these types a zero value stands for the default. Load and Parse return a
// Config with the defaults filled in; one built in Go gets them from Resolve.
package config

import (
	"cmp"
	"time"

	"github.com/ringproxy/ringproxy/ring"
)

const (
	// DefaultAdmin is where the admin port listens unless told otherwise.
	DefaultAdmin = "127.0.0.1:9380"
	// Off turns off the admin port as Admin.Listen, and hash tags as Ring.HashTag.
	Off = "off"
)

// A Config describes one proxy process.
type Config struct {
	// Workers is the number of event loops. Zero is one per usable CPU.
	Workers int             `yaml:"workers"`
	Admin   Admin           `yaml:"admin"`
	Pools   map[string]Pool `yaml:"pools"`
}

// Admin describes the HTTP port for metrics and health checks.
type Admin struct {
	Listen string `yaml:"listen"`
}

// A Pool is a set of shards served as one server on one address.
type Pool struct {
	Protocol string `yaml:"protocol"`
	// Listen is host:port or the path of a unix socket.
	Listen string `yaml:"listen"`
	// Timeout is how long a shard may owe replies and make no progress.
	Timeout time.Duration `yaml:"timeout"`
	Ring    Ring          `yaml:"ring"`
	Shards  []Shard       `yaml:"shards"`
	Pins    []Pin         `yaml:"pins"`
	// CrossShard says what to do with a command whose keys are on several shards:
	// "refuse" or "emulate".
	CrossShard string `yaml:"cross_shard"`
	// Allow lists commands to pass on though they are refused by default.
	Allow  []string `yaml:"allow"`
	Limits Limits   `yaml:"limits"`
}

// Limits bound what a pool's clients can use.
type Limits struct {
	// LeasesPerShard is the most private links in use to one shard.
	LeasesPerShard int `yaml:"leases_per_shard" min:"1"`
}

// Ring says how keys are placed on shards.
type Ring struct {
	Distribution ring.Distribution `yaml:"distribution"`
	VNodes       int               `yaml:"vnodes" min:"1"`
	// HashTag is the two bytes that enclose the hashed part of a key, or Off.
	HashTag string `yaml:"hash_tag" empty:"off"`
}

// A Shard is one server of a pool. In a file it can be just its address.
type Shard struct {
	// Name alone decides which keys the shard owns. It defaults to host:port.
	Name string `yaml:"name"`
	// Addr is host:port, a socket's path or a URL, which may hold a password.
	Addr   string `yaml:"addr" short:"true" url:"true"`
	Weight int    `yaml:"weight" min:"1"`
}

// NewRing builds the pool's placement. The ring's indexes are into p.Shards.
func (p Pool) NewRing() (*ring.Ring, error) {
	p = p.withDefaults()
	shards := make([]ring.Shard, len(p.Shards))
	for i, s := range p.Shards {
		shards[i] = ring.Shard{Name: s.Name, Weight: s.Weight}
	}
	if p.Ring.HashTag == Off {
		p.Ring.HashTag = ""
	}
	return ring.New(shards,
		ring.WithDistribution(p.Ring.Distribution), ring.WithVNodes(p.Ring.VNodes), ring.WithHashTag(p.Ring.HashTag))
}

// Resolve returns a copy of c with the defaults filled in, or an error that lists
// everything wrong with it.
func (c *Config) Resolve() (*Config, error) { return c.resolve(&problems{}) }

func (c *Config) resolve(found *problems) (*Config, error) {
	resolved := *c
	resolved.Admin.Listen = cmp.Or(c.Admin.Listen, DefaultAdmin)
	resolved.Pools = make(map[string]Pool, len(c.Pools))
	for name, pool := range c.Pools {
		resolved.Pools[name] = pool.withDefaults()
	}
	resolved.check(found)
	if err := found.err(); err != nil {
		return nil, err
	}
	return &resolved, nil
}
