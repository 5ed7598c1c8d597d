package topology

import (
	"cmp"
	"crypto/tls"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/abilities"
	"github.com/ringproxy/ringproxy/internal/endpoint"
	"github.com/ringproxy/ringproxy/internal/pause"
)

// A Shard is one server of a pool.
type Shard struct {
	Name string
	// Master is the name under which Sentinels know the server, if they do.
	Master string
	// Cluster is the Redis Cluster that it is a node of, or stands for as a whole. Otherwise it is nil.
	Cluster *Cluster
	// Replica is where reads may go, if the pool has asked for that. It has no
	// address while there is no replica to use.
	Replica *Shard
	// Leases counts the private links that all workers have in use to the shard.
	Leases atomic.Int64
	// Epoch is that of the Sentinels' configuration that gave its address.
	Epoch atomic.Int64
	// Abandoned is the last configuration that the Sentinels gave up for one with a lower epoch, or nil.
	Abandoned atomic.Pointer[SentinelConfig]
	// Standbys counts the replicas that the Sentinels know of and do not take to be down.
	Standbys atomic.Int64
	// Lagging is set on a Replica that the Sentinels do not see following its master.
	Lagging atomic.Bool
	// Rejoining counts the subscribers that are yet to try the shard again, after a time without a link to it.
	Rejoining atomic.Int64
	// Surprised has the next probe learn its abilities again.
	Surprised atomic.Bool

	server    string // its address or master name, as configured
	isReplica bool
	target    atomic.Pointer[Target]
	dialled   dialled
	servers   atomic.Pointer[servers]
	abilities atomic.Pointer[abilities.Shard]
	moving    sync.Mutex // orders changes of target and of servers
	moves     atomic.Uint32

	health  atomic.Pointer[health] // nil until the first verdict
	outages atomic.Uint32
	failed  pause.Signal
	moved   pause.Signal
	doubted pause.Signal
}

// A SentinelConfig is a master's address, and the epoch at which Sentinels named it.
type SentinelConfig struct {
	Address string
	Epoch   int64
}

// health is a verdict on a shard: up if err is nil.
type health struct {
	err   error
	since time.Time
}

func endpointOf(cfg config.Shard) (e endpoint.Endpoint, err error) {
	if e.Network = "tcp"; cfg.Master == "" {
		e, err = endpoint.Parse(cfg.Addr)
	}
	e.User, e.Password, e.TLS = cmp.Or(cfg.User, e.User), cmp.Or(cfg.Password, e.Password), cfg.TLS || e.TLS
	return e, err
}

func newShard(cfg config.Shard, readsReplicas bool, shardTLS *tls.Config) (*Shard, Target, error) {
	e, err := endpointOf(cfg)
	if err != nil {
		return nil, Target{}, fmt.Errorf("shard %s: %w", cfg.Name, err)
	}
	target := NewTarget(e, shardTLS)
	s := buildShard(cfg.Name, cmp.Or(cfg.Master, e.Address), target)
	if s.Master = cfg.Master; s.Master != "" && readsReplicas {
		s.addReplica(target)
	}
	return s, target, nil
}

func buildShard(name, server string, target Target) *Shard {
	s := &Shard{Name: name, server: server, failed: pause.NewSignal(), moved: pause.NewSignal(), doubted: pause.NewSignal()}
	s.servers.Store(new(servers))
	s.abilities.Store(new(abilities.Shard))
	target.dialled = &s.dialled
	s.target.Store(&target)
	return s
}

func (s *Shard) addReplica(target Target) {
	s.Replica = buildShard(s.Name+"/replica", s.server, target)
	s.Replica.Master, s.Replica.Cluster, s.Replica.isReplica = s.Master, s.Cluster, true
}

func (s *Shard) sameServer(other *Shard) bool {
	switch {
	case s.Name != other.Name || s.Target().TLS != other.Target().TLS:
		return false
	case s.Cluster != nil && other.Cluster != nil:
		return other.Cluster.isLike(s.Cluster)
	}
	return s.server == other.server && s.Master == other.Master && (s.Replica == nil) == (other.Replica == nil)
}

// IsDiscovered reports whether its address comes from Sentinels or a Cluster, which name a server of one role.
func (s *Shard) IsDiscovered() bool { return s.Master != "" || s.Cluster != nil }

// String says which server the shard is, as configured.
func (s *Shard) String() string { return s.server }

// IsReplica reports whether the shard is another's Replica.
func (s *Shard) IsReplica() bool { return s.isReplica }

// Target returns where the shard is now.
func (s *Shard) Target() Target { return *s.target.Load() }

func (s *Shard) retarget(t Target) {
	s.moving.Lock()
	defer s.moving.Unlock()
	t.Address, t.dialled = s.Target().Address, &s.dialled
	if s.target.Store(&t); s.Replica != nil {
		s.Replica.retarget(t)
	}
}

// Move gives the shard an address that Sentinels or a Cluster have told, and reports whether it
// is a new one. What was known of its health is then forgotten.
func (s *Shard) Move(address string) bool {
	s.moving.Lock()
	defer s.moving.Unlock()
	t := s.Target()
	if t.Address == address {
		return false
	}
	if t.Address != "" {
		s.servers.Store(&servers{changed: time.Now()})
	}
	t.Address = address
	s.target.Store(&t)
	s.health.Store(nil)
	s.noteMove()
	return true
}

// Abilities returns what its probe has learnt so far.
func (s *Shard) Abilities() *abilities.Shard { return s.abilities.Load() }

// SetAbilities is for its probe.
func (s *Shard) SetAbilities(has abilities.Shard) { s.abilities.Store(&has) }

// Up reports whether the shard is known to answer.
func (s *Shard) Up() bool {
	h := s.health.Load()
	return h != nil && h.err == nil
}

// Down returns why the shard is known not to answer, or nil.
func (s *Shard) Down() error {
	if h := s.health.Load(); h != nil {
		return h.err
	}
	return nil
}

// Fail marks the shard down. Only a probe marks it up again.
func (s *Shard) Fail(err error) {
	if s.judge(err) {
		s.failed.Send()
	}
}

// judge records a verdict, and reports whether it begins an outage.
func (s *Shard) judge(err error) bool {
	verdict, old := &health{err, time.Now()}, s.health.Load()
	if old != nil && (old.err == nil) == (err == nil) {
		verdict.since = old.since
	}
	s.health.Store(verdict)
	begins := err != nil && (old == nil || old.err == nil)
	if begins {
		s.outages.Add(1)
	}
	return begins
}

// Outages counts the times that the shard has gone down.
func (s *Shard) Outages() uint32 { return s.outages.Load() }

// DownFor returns how long the shard has been known not to answer, or 0.
func (s *Shard) DownFor() time.Duration {
	if h := s.health.Load(); h != nil && h.err != nil {
		return time.Since(h.since)
	}
	return 0
}

// Probed records the outcome of a probe.
func (s *Shard) Probed(err error) { s.judge(err) }

// Failed signals, to the one goroutine that probes the shard, that Fail has marked it down.
func (s *Shard) Failed() <-chan struct{} { return s.failed }
