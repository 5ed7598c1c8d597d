package proxy

import (
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/memcached"
	"github.com/ringproxy/ringproxy/internal/metrics"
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
	layout  atomic.Pointer[topology.Layout]
	tls     atomic.Pointer[tls.Config]

	alive   context.Context // ends when the pool closes
	end     context.CancelFunc
	helping sync.WaitGroup
	watch   *watch // nil until it has started

	mu       sync.Mutex // orders the arrival of clients against close
	arriving sync.WaitGroup
}

func (p *Proxy) newPool(name string, layout *topology.Layout) *pool {
	next := &pool{proxy: p, name: name, log: p.log.With("pool", name)}
	next.alive, next.end = context.WithCancel(context.Background())
	next.layout.Store(layout)
	if layout.Config.Protocol == config.Memcached {
		next.service = memcached.NewService()
	} else {
		next.service = redis.NewService(redis.Options{Pool: name, Version: version.String()}, layout.Config.Allow)
	}
	next.relay = relay.NewPool(p.loops, layout, p.budget, next.log, next.service.NewProtocol)
	return next
}

// start returns a channel that closes when the pool is fit to take clients.
func (p *pool) start() <-chan struct{} {
	if p.watch == nil {
		p.watch = &watch{pool: p, probes: map[*topology.Shard]*task{}}
		p.watch.update(p.layout.Load())
	}
	return p.watch.studied
}

// change moves the pool to a reload's layout.
func (p *pool) change(next *topology.Layout) {
	old := p.layout.Load()
	next.Commit()
	if service, ok := p.service.(*redis.Service); ok {
		service.Allow(next.Config.Allow)
	}
	if p.watch != nil {
		p.watch.update(next)
		<-p.watch.studied
	}
	if old.Fingerprint != next.Fingerprint {
		p.log.Warn("placement has changed, and remapped keys are not moved", "fingerprint", next.Fingerprint,
			"remapped", fmt.Sprintf("%.1f%%", 100*topology.Remapped(old, next)), "pins_changed", !old.PinsLike(next))
	}
	// Subscribers join the new shards before anything is published there, and leave
	// the old ones afterwards.
	if joining := old.WithGuests(next); len(joining.Guests) > 0 {
		p.swap(joining)
	}
	if leaving := next.WithGuests(old); len(leaving.Guests) > 0 {
		p.swap(leaving)
	}
	p.swap(next)
}

func (p *pool) swap(layout *topology.Layout) {
	// Only a request that keeps making slow progress outlasts this.
	ctx, cancel := context.WithTimeout(p.proxy.running, 4*min(layout.Config.Timeout, time.Minute))
	defer cancel()
	p.layout.Store(layout)
	if err := p.relay.Swap(ctx, layout); err != nil && p.proxy.running.Err() == nil {
		p.log.Warn("some clients are still finishing requests under the earlier layout")
	}
}

// admit takes a client from any goroutine.
func (p *pool) admit(nc net.Conn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch secure := p.tls.Load(); {
	case p.alive.Err() != nil:
		_ = nc.Close()
	case !p.proxy.budget.Admit():
		p.refuse(nc, metrics.ClientLimit, nil)
	case secure == nil:
		p.relay.Accept(nc)
	default:
		p.arriving.Go(func() { p.handshake(tls.Server(nc, secure)) })
	}
}

func (p *pool) handshake(secure *tls.Conn) {
	ctx, cancel := context.WithTimeout(p.alive, p.layout.Load().Config.Limits.LoginTimeout)
	defer cancel()
	if err := secure.HandshakeContext(ctx); err != nil {
		p.proxy.budget.Leave()
		p.refuse(secure.NetConn(), metrics.TLSHandshake, err)
		return
	}
	p.relay.Accept(secure)
}

func (p *pool) refuse(nc net.Conn, why metrics.Drop, err error) {
	if why == metrics.ClientLimit {
		_, _ = nc.Write(p.service.TooManyClients()) // a new socket has room for it
	}
	p.log.Warn("client refused", "client", fmt.Sprint(nc.RemoteAddr()), "reason", why.String(), "error", err)
	p.relay.CountDrop(why)
	_ = nc.Close()
}

// close drains the pool. It needs no lock.
func (p *pool) close(ctx context.Context) {
	p.mu.Lock()
	p.end()
	p.mu.Unlock()
	p.arriving.Wait()
	p.relay.Drain(ctx)
	p.helping.Wait()
	p.relay.Close()
}

func (p *pool) hasShardUp() bool {
	return slices.ContainsFunc(p.layout.Load().Shards, (*topology.Shard).Up)
}

func (p *pool) report() metrics.Report {
	layout := p.layout.Load()
	r := metrics.Report{Name: p.name, Fingerprint: layout.Fingerprint, Counters: p.relay.Counters()}
	for i, shard := range layout.Servers() {
		report := metrics.ShardReport{Name: shard.Name, Up: shard.Up()}
		if !shard.IsReplica() {
			report.Share, report.Ejected = layout.Shares[i], layout.IsEjected(i)
		}
		r.Shards = append(r.Shards, report)
	}
	return r
}
