// Package config is ringproxy's configuration: its schema, its defaults and its
// checks. It reads the files that it names, and contacts nothing.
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
	// Off turns off the admin port as Admin.Listen, hash tags as Ring.HashTag, and Pool.HotKeys.
	Off = "off"
)

// The other values of Pool.HotKeys.
const (
	Show = "show"
	Hide = "hide"
)

// The protocols.
const (
	Redis     = "redis"
	Memcached = "memcached"
)

// A Config describes one proxy process.
type Config struct {
	// Workers is the number of event loops. Zero is one per usable CPU, and then busy
	// clients share the first until it is nearly full.
	Workers int `yaml:"workers"`
	// LowLatency keeps a busy worker from pausing to gather requests, and so costs CPU.
	LowLatency bool          `yaml:"low_latency"`
	Admin      Admin         `yaml:"admin"`
	Limits     ProcessLimits `yaml:"limits"`
	Shutdown   Shutdown      `yaml:"shutdown"`
	// ReusePort lets a new process bind the same addresses and take over.
	ReusePort bool            `yaml:"reuse_port"`
	Etcd      Etcd            `yaml:"etcd"`
	Pools     map[string]Pool `yaml:"pools"`
}

// Admin describes the HTTP port for metrics and health checks.
type Admin struct {
	Listen string `yaml:"listen"`
	// Profiling serves Go's profiles under /debug/pprof/.
	Profiling bool `yaml:"profiling"`
}

// Shutdown says how the command stops on a signal.
type Shutdown struct {
	// Delay is how long it goes on serving with /readyz false.
	Delay time.Duration `yaml:"delay" zero:"true"`
	// Timeout is how long it then waits for requests in flight.
	Timeout time.Duration `yaml:"timeout"`
}

// A Pool is a set of shards served as one server on one address.
type Pool struct {
	Protocol string `yaml:"protocol"`
	// Listen is host:port or the path of a unix socket.
	Listen string `yaml:"listen"`
	// SocketMode is the permissions of that socket, in octal.
	SocketMode string `yaml:"socket_mode"`
	// DB is the database that clients start in.
	DB int `yaml:"db"`
	// Timeout is how long a shard may owe replies and make no progress.
	Timeout time.Duration `yaml:"timeout"`
	Ring    Ring          `yaml:"ring"`
	Shards  []Shard       `yaml:"shards"`
	Pins    []Pin         `yaml:"pins"`
	// MigrateFrom, if it is not nil, makes keys move from there to their owners here.
	MigrateFrom *MigrateFrom `yaml:"migrate_from"`
	// CrossShard says what to do with a command whose keys are on several shards:
	// "refuse" or "emulate".
	CrossShard string `yaml:"cross_shard"`
	// Allow lists commands to pass on though they are refused by default.
	Allow  []string `yaml:"allow"`
	Limits Limits   `yaml:"limits"`
	// HotKeys says whether the admin port lists the busiest keys and largest replies, and
	// with their names or without.
	HotKeys string  `yaml:"hot_keys"`
	Slowlog Slowlog `yaml:"slowlog"`

	Users []User `yaml:"users"`
	// Open says that the pool is meant to have no users, though it holds shards'
	// credentials and listens beyond loopback.
	Open     bool     `yaml:"open"`
	TLS      TLS      `yaml:"tls"`
	ShardTLS ShardTLS `yaml:"shard_tls"`

	Sentinel Sentinel `yaml:"sentinel"`
	// EjectAfter, for caches only, sends a shard's keys to their successors once it
	// has been down for this long. It is flushed when it returns.
	EjectAfter time.Duration `yaml:"eject_after" zero:"true"`
}

// Slowlog says which requests Redis's SLOWLOG command lists.
type Slowlog struct {
	After  time.Duration `yaml:"after"`
	Length int           `yaml:"length" min:"1"`
}

// Ring says how keys are placed on shards.
type Ring struct {
	Distribution ring.Distribution `yaml:"distribution"`
	VNodes       int               `yaml:"vnodes" min:"1"`
	// Hash is for ketama and modula: one of twemproxy's, or for modula xxh64.
	Hash string `yaml:"hash"`
	// UnsignedChars makes Hash match a twemproxy that was built for ARM.
	UnsignedChars bool `yaml:"unsigned_chars"`
	// HashTag is the two bytes that enclose the hashed part of a key, or Off.
	HashTag string `yaml:"hash_tag" empty:"off"`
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
		ring.WithDistribution(p.Ring.Distribution), ring.WithVNodes(p.Ring.VNodes), ring.WithHashTag(p.Ring.HashTag),
		ring.WithHash(ring.TwemproxyHash(p.Ring.Hash, p.Ring.UnsignedChars)))
}

// Resolve returns a copy of c with the defaults filled in, or an error that lists
// everything wrong with it.
func (c *Config) Resolve() (*Config, error) { return c.resolve(&problems{}) }

func (c *Config) resolve(found *problems) (*Config, error) {
	resolved := *c
	resolved.Admin.Listen = cmp.Or(c.Admin.Listen, DefaultAdmin)
	resolved.Limits, resolved.Etcd = c.Limits.withDefaults(), c.Etcd.withDefaults()
	resolved.Shutdown.Timeout = cmp.Or(c.Shutdown.Timeout, 10*time.Second)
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
