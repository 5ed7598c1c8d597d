package proxy

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"encoding/hex"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/abilities"
	"github.com/ringproxy/ringproxy/internal/backend"
	"github.com/ringproxy/ringproxy/internal/backend/socket"
	"github.com/ringproxy/ringproxy/internal/fleet"
	"github.com/ringproxy/ringproxy/internal/memcached"
	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/pause"
	"github.com/ringproxy/ringproxy/internal/redis"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/reshard"
	"github.com/ringproxy/ringproxy/internal/topology"
	"github.com/ringproxy/ringproxy/internal/version"
)

// layoutWait is how long a pool's first clients wait for it to find its layout. Later ones get errors.
const layoutWait = 3 * time.Second

// A service is what a protocol does for one pool.
type service interface {
	NewProtocol(*relay.Worker) relay.Protocol
	abilities.Learner
	TooManyClients() []byte
}

// A pool is one configured pool, running. Its methods need Proxy.changing unless
// they say otherwise.
type pool struct {
	proxy    *Proxy
	name     string
	log      *slog.Logger
	service  service
	backend  backend.Backend
	newProbe func(*topology.Shard) abilities.Probe
	dialer   *socket.Dialer
	relay    *relay.Pool
	plan     *reshard.Pool
	layout   atomic.Pointer[topology.Layout] // as the plan has given it
	routed   atomic.Pointer[topology.Layout] // the same with the nodes of its Clusters, as clients route
	tls      atomic.Pointer[tls.Config]

	open    context.Context // ends when it stops taking clients
	shut    context.CancelFunc
	end     context.CancelFunc // of the tasks, once the clients have gone
	tasks   *pause.Tasks
	monitor *monitor // nil until it has started

	mu       sync.Mutex // orders the arrival of clients against close
	arriving sync.WaitGroup
}

func (p *Proxy) newPool(name string, layout *topology.Layout, etcd config.Etcd) *pool {
	next := &pool{proxy: p, name: name, log: p.log.With("pool", name), backend: backend.For(layout.Config.Protocol), dialer: socket.NewDialer()}
	var alive context.Context
	alive, next.end = context.WithCancel(context.Background())
	next.open, next.shut = context.WithCancel(alive)
	next.tasks = pause.NewTasks(alive)
	next.layout.Store(layout)
	next.routed.Store(layout.WithNodes())
	options := reshard.Options{
		Name: name, ProxyID: p.id, Log: next.log, Clients: next, Changing: p.changing, Running: p.running, Tasks: next.tasks, Etcd: etcd,
		NewStore: func(linkName string) migrate.Store {
			return next.backend.NewStore(next.plan.Base().Config.Timeout, linkName)
		},
		NewLayout: next.nextLayout, Prepare: next.prepare,
		FindShards: func(ctx context.Context, layout *topology.Layout) {
			next.backend.FindShards(ctx, layout, next.log, next.moved)
		},
		OtherPools: func() map[string]*topology.Layout {
			others := map[string]*topology.Layout{}
			for _, other := range p.setup.Load().pools {
				others[other.name] = other.plan.Base()
			}
			delete(others, name)
			return others
		},
	}
	if p.etcd != nil {
		options.Registry = fleet.NewRegistry(p.etcd)
	}
	next.plan = reshard.New(layout, options)
	runID := newRunID()
	if layout.Config.Protocol == config.Memcached {
		next.service = memcached.NewService()
	} else {
		next.service = redis.NewService(redis.Options{Pool: name, Version: version.String(), RunID: runID}, layout.Config.Allow)
	}
	next.newProbe = next.backend.NewProbes(next.plan.ProbeName(), runID, next.service)
	next.relay = relay.NewPool(relay.PoolOptions{
		Loops: p.loops, Layout: next.routed.Load(), Budget: p.budget, Dialer: next.dialer, Balancer: p.balancer, Permit: next.plan.Permit(), Log: next.log, NewProtocol: next.service.NewProtocol,
	})
	return next
}

func newRunID() string {
	var id [20]byte
	_, _ = rand.Read(id[:]) // never fails
	return hex.EncodeToString(id[:])
}

// start returns a function that waits until the pool is fit to take clients.
func (p *pool) start() (await func()) {
	if p.monitor == nil {
		p.monitor = &monitor{pool: p, probes: map[*topology.Shard]*runningProbe{}}
		p.monitor.update(p.plan.Base())
		p.plan.Start()
	}
	probed := p.monitor.probed
	return func() {
		<-probed
		select {
		case <-p.plan.Settled():
		case <-time.After(layoutWait):
		}
	}
}

// prepare makes ready for a layout that clients are about to be given.
func (p *pool) prepare(next *topology.Layout) {
	next.Commit()
	if service, ok := p.service.(*redis.Service); ok {
		service.Allow(next.Config.Allow)
	}
	if p.monitor != nil {
		p.monitor.update(next)
		<-p.monitor.probed
	}
}

// Disconnect implements reshard.Clients, and needs no lock.
func (p *pool) Disconnect() { p.relay.CloseLinks(topology.ErrUnsure) }

// Drain implements reshard.Clients.
func (p *pool) Drain() bool { return p.swap(p.layout.Load()) }

// Route implements reshard.Clients.
func (p *pool) Route(next *topology.Layout) bool {
	// Subscribers join the new shards before anything is published there, and leave
	// the old ones afterwards.
	old := p.layout.Load()
	if joining := old.WithPubSubOn(next); len(joining.PubSubOnly) > 0 {
		p.swap(joining)
	}
	if leaving := next.WithPubSubOn(old); len(leaving.PubSubOnly) > 0 {
		p.swap(leaving)
	}
	return p.swap(next)
}

func (p *pool) swap(layout *topology.Layout) bool {
	// Only a request that keeps making slow progress outlasts this.
	ctx, cancel := context.WithTimeout(p.proxy.running, 4*min(layout.Config.Timeout, time.Minute))
	defer cancel()
	p.proxy.swapping.Lock()
	p.layout.Store(layout)
	p.routed.Store(layout.WithNodes())
	drain := p.relay.Swap(p.routed.Load())
	p.proxy.swapping.Unlock()
	return drain(ctx) == nil
}

// moved is told of a shard that has another server, or a Cluster that has other slots. It needs no
// lock, and waits for no client: one may be waiting for these very slots.
func (p *pool) moved(shard *topology.Shard) {
	if shard.Cluster == nil || shard != shard.Cluster.Whole {
		p.relay.Reconnect(shard)
		return
	}
	p.proxy.swapping.Lock()
	defer p.proxy.swapping.Unlock()
	if next := p.layout.Load().WithNodes(); !next.HasSameNodes(p.routed.Load()) {
		p.routed.Store(next)
		p.relay.Swap(next)
	}
}

// close drains the pool. It needs no lock.
func (p *pool) close(ctx context.Context) {
	p.mu.Lock()
	p.shut()
	p.mu.Unlock()
	p.arriving.Wait()
	p.relay.Drain(ctx)
	p.end()
	p.tasks.Wait()
	p.plan.Close()
	p.relay.Close()
	p.dialer.Close()
}

func (p *pool) hasShardUp() bool {
	return slices.ContainsFunc(p.routed.Load().Shards, (*topology.Shard).Up)
}
