// Package proxy runs ringproxy inside a Go program.
//
//	p, err := proxy.New(cfg)
//	go p.Serve()
//	defer p.Shutdown(ctx)
//
// It wires the other packages together and holds no logic of the data path.
package proxy

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"net/http"
	"os"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/admin"
	"github.com/ringproxy/ringproxy/internal/loop"
	"github.com/ringproxy/ringproxy/internal/metrics"
)

// studyTime is how long the first clients wait for the first probes, which learn
// the shards' version and commands.
const studyTime = time.Second

// A Proxy serves the pools of one configuration. It cannot be served twice.
type Proxy struct {
	log           *slog.Logger
	loops         []*loop.Loop
	pools         []*pool
	admin         *http.Server
	adminListener net.Listener

	mu    sync.Mutex // orders Serve's start against Shutdown
	state atomic.Int32

	background context.Context // ends when Shutdown begins
	stop       context.CancelFunc
	looping    sync.WaitGroup
	accepting  sync.WaitGroup
	helping    sync.WaitGroup // the probes and the admin port
	stopped    chan struct{}
}

// The states of a Proxy, in order.
const (
	created int32 = iota
	serving
	stopping
)

// An Option changes how New sets up a proxy.
type Option func(*Proxy)

// WithLogger sets where the proxy logs. The default is slog.Default.
func WithLogger(log *slog.Logger) Option { return func(p *Proxy) { p.log = log } }

// New checks the configuration and binds its addresses. It contacts no shard. The
// caller must call Shutdown, whether or not it calls Serve.
func New(cfg *config.Config, opts ...Option) (*Proxy, error) {
	cfg, err := cfg.Resolve()
	if err != nil {
		return nil, err
	}
	p := &Proxy{log: slog.Default(), stopped: make(chan struct{})}
	for _, apply := range opts {
		apply(p)
	}
	p.background, p.stop = context.WithCancel(context.Background())
	if err := p.build(cfg); err != nil {
		return nil, errors.Join(err, p.Shutdown(context.Background()))
	}
	return p, nil
}

func (p *Proxy) build(cfg *config.Config) error {
	workers := cfg.Workers
	if workers == 0 {
		workers = runtime.GOMAXPROCS(0)
	}
	for range workers {
		l, err := loop.New(loop.Driver(os.Getenv("RINGPROXY_DRIVER")))
		if err != nil {
			return fmt.Errorf("starting a worker: %w", err)
		}
		p.loops = append(p.loops, l)
		p.looping.Go(l.Run)
	}
	for _, name := range slices.Sorted(maps.Keys(cfg.Pools)) {
		pool, err := newPool(name, cfg.Pools[name], p.loops, p.log)
		if err != nil {
			return fmt.Errorf("pool %s: %w", name, err)
		}
		p.pools = append(p.pools, pool)
	}
	if cfg.Admin.Listen == config.Off {
		return nil
	}
	var err error
	if p.adminListener, err = listen(cfg.Admin.Listen); err != nil {
		return fmt.Errorf("admin port: %w; choose another with --admin or admin.listen, or set that to off", err)
	}
	p.admin = admin.NewServer(admin.Source{Reports: p.reports, Ready: p.ready}, p.log)
	return nil
}

// Addr returns where the named pool listens, or nil if there is no such pool.
func (p *Proxy) Addr(pool string) net.Addr {
	for _, candidate := range p.pools {
		if candidate.name == pool {
			return candidate.listener.Addr()
		}
	}
	return nil
}

// AdminAddr returns where the admin port listens, or nil if it is off.
func (p *Proxy) AdminAddr() net.Addr {
	if p.adminListener == nil {
		return nil
	}
	return p.adminListener.Addr()
}

// Serve serves clients, and returns nil once Shutdown has finished.
func (p *Proxy) Serve() error {
	p.mu.Lock()
	if p.state.Load() == serving {
		p.mu.Unlock()
		return errors.New("proxy: Serve was called twice")
	}
	if p.state.CompareAndSwap(created, serving) {
		p.start()
	}
	p.mu.Unlock()
	<-p.stopped
	return nil
}

func (p *Proxy) start() {
	if p.admin != nil {
		p.log.Info("admin port is listening", "addr", p.AdminAddr().String())
		p.helping.Go(func() {
			if err := p.admin.Serve(p.adminListener); !errors.Is(err, http.ErrServerClosed) {
				p.log.Error("admin port failed", "error", err)
			}
		})
	}
	for _, pool := range p.pools {
		studied := pool.watch(p.background, &p.helping)
		p.accepting.Go(func() { pool.accept(p.background, studied) })
	}
}

// Shutdown stops accepting, answers the requests that have been read and releases
// everything. If ctx ends first, it drops the remaining clients and returns ctx's
// error.
func (p *Proxy) Shutdown(ctx context.Context) error {
	p.mu.Lock()
	first := p.state.Swap(stopping) != stopping
	p.mu.Unlock()
	if !first {
		<-p.stopped
		return nil
	}
	defer close(p.stopped)

	p.stop()
	for _, pool := range p.pools {
		_ = pool.listener.Close()
	}
	p.accepting.Wait()
	var draining sync.WaitGroup
	for _, pool := range p.pools {
		draining.Go(func() { pool.relay.Drain(ctx) })
	}
	draining.Wait()
	err := ctx.Err()

	if p.admin != nil {
		_ = p.admin.Close()
		_ = p.adminListener.Close()
	}
	for _, l := range p.loops {
		l.Post(l.Stop)
	}
	p.looping.Wait()
	for _, pool := range p.pools {
		pool.relay.Close()
	}
	p.helping.Wait()
	return err
}

func (p *Proxy) reports() []metrics.Report {
	reports := make([]metrics.Report, len(p.pools))
	for i, pool := range p.pools {
		reports[i] = pool.report()
	}
	return reports
}

// ready does not ask for every shard to be up: all proxies would then leave their
// load balancer together, and one shard's outage would be everyone's.
func (p *Proxy) ready() error {
	switch {
	case p.state.Load() != serving:
		return errors.New("shutting down")
	case !slices.ContainsFunc(p.pools, (*pool).hasShardUp):
		return errors.New("no shard is up")
	}
	return nil
}
