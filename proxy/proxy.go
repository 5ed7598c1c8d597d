// Package proxy runs ringproxy inside a Go program.
//
//	p, err := proxy.New(cfg)
//	go p.Serve()
//	defer p.Shutdown(ctx)
//
// It wires the other packages together and holds no logic of the data path.
package proxy

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"runtime"
	"sync"
	"sync/atomic"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/fleet"
	"github.com/ringproxy/ringproxy/internal/logs"
	"github.com/ringproxy/ringproxy/internal/loop"
	"github.com/ringproxy/ringproxy/internal/pause"
	"github.com/ringproxy/ringproxy/internal/relay"
)

// A Proxy serves the pools of a configuration. It cannot be served twice.
type Proxy struct {
	id       string // by which other proxies can tell it on the shards
	log      *slog.Logger
	loops    []*loop.Loop
	driver   loop.Driver
	budget   *relay.Budget
	balancer relay.Balancer   // nil if clients keep their workers
	etcd     *clientv3.Client // nil outside a fleet

	// changing is held for whatever changes the setup or a layout.
	changing pause.Lock
	// swapping is held only while the workers are given a layout, which a Cluster's failover also needs.
	swapping sync.Mutex
	serving  bool
	setup    atomic.Pointer[setup]
	stopping atomic.Bool

	reloads, failedReloads atomic.Uint64
	reloading              atomic.Int32
	refusal                atomic.Pointer[string] // of the last reload

	running  context.Context // ends when Shutdown stops accepting
	stop     context.CancelFunc
	looping  sync.WaitGroup
	helping  sync.WaitGroup // every other goroutine that needs the loops
	finished chan struct{}
}

// An Option changes how New sets up a proxy.
type Option func(*options)

type options struct{ log *slog.Logger }

// WithLogger sets where the proxy logs. The default, also for nil, is slog.Default.
func WithLogger(log *slog.Logger) Option { return func(o *options) { o.log = log } }

// New checks the configuration and binds its addresses. It contacts no shard. The
// caller must call Shutdown, whether or not it calls Serve.
func New(cfg *config.Config, opts ...Option) (*Proxy, error) {
	cfg, err := cfg.Resolve()
	if err != nil {
		return nil, err
	}
	var o options
	for _, apply := range opts {
		apply(&o)
	}
	p := &Proxy{log: logs.Limit(cmp.Or(o.log, slog.Default())), budget: relay.NewBudget(), id: rand.Text()[:12], changing: pause.NewLock(), finished: make(chan struct{})}
	p.running, p.stop = context.WithCancel(context.Background())
	p.setup.Store(&setup{config: &config.Config{Workers: cfg.Workers, ReusePort: cfg.ReusePort, Etcd: cfg.Etcd, Shutdown: config.Shutdown{Timeout: cfg.Shutdown.Timeout}}})
	if err = p.startLoops(cfg.Workers); err == nil && len(cfg.Etcd.Endpoints) > 0 {
		if p.etcd, err = fleet.Connect(cfg.Etcd); err != nil {
			err = fmt.Errorf("etcd: %w", err)
		}
	}
	if err == nil {
		err = p.apply(cfg)
	}
	if err != nil {
		return nil, errors.Join(err, p.Shutdown(context.Background()))
	}
	return p, nil
}

func (p *Proxy) startLoops(workers int) error {
	for range cmp.Or(workers, runtime.GOMAXPROCS(0)) {
		l, err := loop.New(loop.Driver(os.Getenv("RINGPROXY_DRIVER")))
		if err != nil {
			return fmt.Errorf("starting a worker: %w", err)
		}
		l.OnPanic = func(culprit loop.Handler, value any, stack []byte) {
			p.log.Error("internal error; please report it", "panic", fmt.Sprint(value), "stack", string(stack))
			for _, pool := range p.setup.Load().relays() {
				pool.Recover(l, culprit)
			}
		}
		p.loops, p.driver = append(p.loops, l), l.Driver()
		p.looping.Go(l.Run)
	}
	p.balancer = newBalancer(workers == 0 && len(p.loops) > 1 && p.driver != loop.Portable)
	return nil
}

// Addr returns where the named pool listens, or nil if there is no such pool.
func (p *Proxy) Addr(pool string) net.Addr {
	for _, l := range p.setup.Load().listeners {
		if l.pool.Load().name == pool {
			return l.listener.Addr()
		}
	}
	return nil
}

// AdminAddr returns where the admin port listens, or nil if it is off.
func (p *Proxy) AdminAddr() net.Addr {
	if admin := p.setup.Load().admin; admin != nil {
		return admin.listener.Addr()
	}
	return nil
}

// Serve serves clients, and returns nil once Shutdown has finished.
func (p *Proxy) Serve() error {
	p.changing.Lock()
	if p.serving {
		p.changing.Unlock()
		return errors.New("proxy: Serve was called twice")
	}
	if p.serving = true; p.running.Err() == nil {
		p.log.Info("workers are running", "workers", len(p.loops), "driver", p.driver)
		p.helping.Go(p.guardMemory)
		p.start(p.setup.Load())
	}
	p.changing.Unlock()
	<-p.finished
	return nil
}

// Shutdown turns /readyz false, waits for the configured delay, stops accepting,
// answers the requests that have been read and releases everything. If ctx ends or
// the configured timeout passes first, it drops the remaining clients and returns an error.
func (p *Proxy) Shutdown(ctx context.Context) error {
	if p.stopping.Swap(true) {
		<-p.finished
		return nil
	}
	defer close(p.finished)
	limits := p.setup.Load().config.Shutdown
	pause.For(ctx, limits.Delay)
	ctx, cancel := context.WithTimeout(ctx, limits.Timeout)
	defer cancel()

	p.stop()
	p.changing.Lock()
	last := p.setup.Load()
	p.changing.Unlock()
	last.retire(ctx, &setup{})
	err := ctx.Err()

	if p.helping.Wait(); p.etcd != nil {
		_ = p.etcd.Close() // it has nothing in flight
	}
	for _, l := range p.loops {
		l.Post(l.Stop)
	}
	p.looping.Wait()
	return err
}
