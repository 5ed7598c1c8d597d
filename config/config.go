// Package config is ringproxy's configuration: its schema, its defaults and its
// checks. It reads the files that it names, and contacts nothing.
//
// In these types a zero value stands for the default. Load and Parse return a
// Config with the defaults filled in; one built in Go gets them from Resolve.
// The fields' tags are for Parse: a YAML library alone can neither read nor write the file.
package config

import (
	"cmp"
	"errors"
	"time"

	"github.com/ringproxy/ringproxy/internal/endpoint"
)

const (
	// DefaultAdmin is where the admin port listens unless told otherwise.
	DefaultAdmin = "127.0.0.1:9380"
	// Off turns off the admin port as Admin.Listen, hash tags as Ring.HashTag, and Pool.HotKeys.
	Off = "off"
)

// A Protocol is what a pool's clients and shards speak.
type Protocol string

// The protocols.
const (
	Redis     Protocol = "redis"
	Memcached Protocol = "memcached"
)

// CrossShard says what to do with a command whose keys are on several shards.
type CrossShard string

// Emulate gives up atomicity between shards.
const (
	Refuse  CrossShard = "refuse"
	Emulate CrossShard = "emulate"
)

// Subscriptions says whose links carry a client's subscriptions.
type Subscriptions string

// With Shared they are its worker's, so the shards count workers in place of clients.
const (
	Private Subscriptions = "private"
	Shared  Subscriptions = "shared"
)

// Scripts says whether a script may use keys that it has not declared.
type Scripts string

// With Checked it may use only those that are sure to be on its shard.
const (
	Unchecked Scripts = "unchecked"
	Checked   Scripts = "checked"
)

// Reshard says what makes keys move when a pool's shards, weights, pins or ring change.
type Reshard string

// With Manual only MigrateFrom does. With Auto the change itself does, since the shards keep a
// record of the layout in use.
const (
	Manual Reshard = "manual"
	Auto   Reshard = "auto"
)

// HotKeys says whether the admin port lists the busiest keys and largest replies. It may be Off.
type HotKeys string

// They are listed with their names, or without.
const (
	Show HotKeys = "show"
	Hide HotKeys = "hide"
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

	warnings []string
}

// Admin describes the HTTP port for metrics and health checks.
type Admin struct {
	Listen string `yaml:"listen"`
	// Profiling serves Go's profiles under /debug/pprof/.
	Profiling bool `yaml:"profiling"`
}

// Shutdown says how a proxy stops.
type Shutdown struct {
	// Delay is how long it goes on serving with /readyz false.
	Delay time.Duration `yaml:"delay" zero:"true"`
	// Timeout is how long it then waits for requests in flight.
	Timeout time.Duration `yaml:"timeout"`
}

// A Pool is a set of shards served as one server on one address.
type Pool struct {
	Protocol Protocol `yaml:"protocol"`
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
	// Cluster, in place of Shards, has some nodes of a Redis Cluster, which tell of the rest.
	Cluster []Shard `yaml:"cluster"`
	// ClusterName tells that Cluster from another under MigrateFrom.
	ClusterName string `yaml:"cluster_name"`
	// ClusterWait is how long a request may wait for the Cluster to serve its slot again.
	ClusterWait time.Duration `yaml:"cluster_wait"`
	// ReplicaReads sends plain reads to the replicas that the Cluster or the Sentinels know of.
	ReplicaReads bool    `yaml:"replica_reads"`
	Reshard      Reshard `yaml:"reshard"`
	// KeysPerSecond limits the sweep of a migration, unless MigrateFrom has a limit of its own.
	KeysPerSecond int `yaml:"keys_per_second" min:"1"`
	// MigrateFrom, if it is not nil, makes keys move from there to their owners here.
	MigrateFrom *MigrateFrom `yaml:"migrate_from"`
	CrossShard  CrossShard   `yaml:"cross_shard"`
	Scripts     Scripts      `yaml:"scripts"`
	// CoalesceReads lets identical reads that have not been sent yet go as one. The default is true.
	CoalesceReads *bool         `yaml:"coalesce_reads"`
	Subscriptions Subscriptions `yaml:"subscriptions"`
	// Allow lists commands to pass on though they are refused by default.
	Allow   []string   `yaml:"allow"`
	Limits  PoolLimits `yaml:"limits"`
	HotKeys HotKeys    `yaml:"hot_keys"`
	Slowlog Slowlog    `yaml:"slowlog"`

	Users []User `yaml:"users"`
	// Open says that the pool is meant to have no users, though it holds shards'
	// credentials and listens beyond loopback.
	Open     bool      `yaml:"open"`
	TLS      ServerTLS `yaml:"tls"`
	ShardTLS ClientTLS `yaml:"shard_tls"`

	Sentinel Sentinel `yaml:"sentinel"`
	// AddressCheck is how often each Redis shard's address is dialled afresh, to see whether it
	// leads to another server.
	AddressCheck time.Duration `yaml:"address_check"`
	// EjectAfter, for caches only, sends a shard's keys to their successors once it
	// has been down for this long. It is flushed when it returns.
	EjectAfter time.Duration `yaml:"eject_after" zero:"true"`
}

// Slowlog says which requests Redis's SLOWLOG command lists.
type Slowlog struct {
	After  time.Duration `yaml:"after"`
	Length int           `yaml:"length" min:"1"`
}

// Resolve returns a copy of c with the defaults filled in, or an error that lists
// everything wrong with it.
func (c *Config) Resolve() (*Config, error) {
	if c == nil {
		return nil, errors.New("there is no configuration")
	}
	return c.resolve(&problems{})
}

func (c *Config) resolve(found *problems) (*Config, error) {
	resolved := *c
	resolved.Admin.Listen = endpoint.WithHost(cmp.Or(c.Admin.Listen, DefaultAdmin))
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
	resolved.warnings = found.warnings
	return &resolved, nil
}
