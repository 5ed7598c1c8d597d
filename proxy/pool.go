package proxy

import (
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/fleet"
	"github.com/ringproxy/ringproxy/internal/memcached"
	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/redis"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/topology"
	"github.com/ringproxy/ringproxy/internal/version"
)

// A service is what a protocol does for one pool.
type service interface {
	NewProtocol(*relay.Worker) relay.Protocol
	NewProbe(*topology.Shard) topology.Probe
	TooManyClients() []byte
	NewStore(timeout time.Duration, linkName string) migrate.Store
	topology.Cleaner
}

// A pool is one configured pool, running. Its methods need Proxy.changing unless
// they say otherwise.
type pool struct {
	proxy   *Proxy
	name    string
	log     *slog.Logger
	service service
	relay   *relay.Pool
	base    atomic.Pointer[topology.Layout] // as the file has it
	layout  atomic.Pointer[topology.Layout] // as clients route
	tls     atomic.Pointer[tls.Config]

	stage      atomic.Pointer[stage]
	driver     *task            // takes it through a migration, outside a fleet
	member     *fleet.Member    // nil outside a fleet
	permit     *topology.Permit // likewise
	stranded   []topology.Plan  // the changes of placement since the last that moved keys
	unfinished atomic.Bool      // see warnIfUnfinished
	meter      migrate.Meter
	moved      atomic.Int64

	open    context.Context // ends when it stops taking clients
	shut    context.CancelFunc
	alive   context.Context // ends when they have gone
	end     context.CancelFunc
	helping sync.WaitGroup
	watch   *watch // nil until it has started

	mu       sync.Mutex // orders the arrival of clients against close
	arriving sync.WaitGroup
}

func (p *Proxy) newPool(name string, layout *topology.Layout, etcd config.Etcd) *pool {
	next := &pool{proxy: p, name: name, log: p.log.With("pool", name)}
	next.alive, next.end = context.WithCancel(context.Background())
	next.open, next.shut = context.WithCancel(next.alive)
	next.base.Store(layout)
	next.layout.Store(layout)
	next.stage.Store(&stage{State: fleet.State{Plan: layout.Plan()}})
	if p.etcd != nil {
		next.member = fleet.NewMember(p.etcd, etcd, name, next, &next.meter, next.log)
		next.permit = next.member.Permit
	}
	if layout.Config.Protocol == config.Memcached {
		next.service = memcached.NewService()
	} else {
		next.service = redis.NewService(redis.Options{Pool: name, Version: version.String()}, layout.Config.Allow)
	}
	next.relay = relay.NewPool(relay.PoolOptions{
		Loops: p.loops, Layout: layout, Budget: p.budget, Crew: p.crew, Permit: next.permit, Log: next.log, NewProtocol: next.service.NewProtocol,
	})
	return next
}

// start returns a channel that closes when the pool is fit to take clients.
func (p *pool) start() <-chan struct{} {
	if p.watch == nil {
		p.watch = &watch{pool: p, probes: map[*topology.Shard]*task{}}
		p.watch.update(p.base.Load())
		if p.resume(false); p.member != nil {
			p.spawn(p.member.Run)
		} else if studied := p.watch.studied; p.Plan().From == "" {
			p.spawn(func(ctx context.Context) { p.warnIfUnfinished(ctx, studied) })
		}
	}
	return p.watch.studied
}

// change moves the pool to a reload's layout.
func (p *pool) change(next *topology.Layout, checked bool) {
	old, began := p.base.Swap(next), p.stage.Load().From != ""
	next.Commit()
	if service, ok := p.service.(*redis.Service); ok {
		service.Allow(next.Config.Allow)
	}
	if p.watch == nil {
		p.stage.Store(&stage{State: fleet.State{Plan: next.Plan()}})
		return
	}
	p.watch.update(next)
	<-p.watch.studied
	if now := p.layout.Load(); !began && !next.Plan().Covers(now.Plan()) && p.member == nil {
		// After a second such change, a key's new owner may have an older copy than its last.
		advice := ""
		if p.stranded = append(p.stranded, topology.Plan{From: now.Fingerprint, To: next.Fingerprint}); len(p.stranded) == 1 {
			advice = "; to move them, add migrate_from and reload"
		}
		p.log.Warn("placement has changed, and remapped keys are not moved"+advice, "fingerprint", next.Fingerprint,
			"remapped", fmt.Sprintf("%.1f%%", 100*topology.Remapped(topology.Flows(now, next))))
	} else if checked {
		p.stranded = nil
		p.unfinished.Store(false)
	}
	if p.resume(checked); old.Plan().From != "" && old.Plan() != next.Plan() {
		p.unmark(old, next)
	}
}

// route moves every client to a layout, and reports whether all have got there.
func (p *pool) route(next *topology.Layout) bool {
	// Subscribers join the new shards before anything is published there, and leave
	// the old ones afterwards.
	old := p.layout.Load()
	if joining := old.WithGuests(next); len(joining.Guests) > 0 {
		p.swap(joining)
	}
	if leaving := next.WithGuests(old); len(leaving.Guests) > 0 {
		p.swap(leaving)
	}
	return p.swap(next)
}

func (p *pool) swap(layout *topology.Layout) bool {
	// Only a request that keeps making slow progress outlasts this.
	ctx, cancel := context.WithTimeout(p.proxy.running, 4*min(layout.Config.Timeout, time.Minute))
	defer cancel()
	p.layout.Store(layout)
	return p.relay.Swap(ctx, layout) == nil
}

// close drains the pool. It needs no lock.
func (p *pool) close(ctx context.Context) {
	p.mu.Lock()
	p.shut()
	p.mu.Unlock()
	p.arriving.Wait()
	p.relay.Drain(ctx)
	p.end()
	p.helping.Wait()
	p.relay.Close()
}

func (p *pool) hasShardUp() bool {
	return slices.ContainsFunc(p.layout.Load().Shards, (*topology.Shard).Up)
}

func (p *pool) isUnsure() bool { return !p.permit.ValidAt(time.Now()) }
