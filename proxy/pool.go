package proxy

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/loop"
	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/redis"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/topology"
	"github.com/ringproxy/ringproxy/internal/version"
)

// acceptPause follows a failed accept, such as one for want of descriptors.
const acceptPause = 50 * time.Millisecond

// A pool is one configured pool, running.
type pool struct {
	name     string
	log      *slog.Logger
	layout   *topology.Layout
	shares   []float64
	listener net.Listener
	service  *redis.Service
	relay    *relay.Pool
}

func newPool(name string, cfg config.Pool, loops []*loop.Loop, log *slog.Logger) (*pool, error) {
	layout, err := topology.NewLayout(cfg)
	if err != nil {
		return nil, err
	}
	p := &pool{name: name, log: log.With("pool", name), layout: layout, shares: layout.Ring.Shares()}
	if p.listener, err = listen(cfg.Listen); err != nil {
		return nil, err
	}
	opts := redis.Options{Pool: name, Version: version.String(), Emulate: cfg.CrossShard == "emulate", Allow: cfg.Allow}
	if tcp, ok := p.listener.Addr().(*net.TCPAddr); ok {
		opts.Port = tcp.Port
	}
	p.service = redis.NewService(opts)
	p.relay = relay.NewPool(loops, layout, cfg.Limits, p.log, p.service.NewProtocol)
	return p, nil
}

// watch starts the probes. The channel closes when each has had its first verdict.
func (p *pool) watch(ctx context.Context, running *sync.WaitGroup) <-chan struct{} {
	studied := make(chan struct{})
	var settled atomic.Int64
	for _, shard := range p.layout.Shards {
		running.Go(func() {
			shard.Watch(ctx, p.service.NewProbe(shard), p.layout.Timeout, p.log, func() {
				if settled.Add(1) == int64(len(p.layout.Shards)) {
					close(studied)
				}
			})
		})
	}
	return studied
}

func (p *pool) accept(ctx context.Context, studied <-chan struct{}) {
	select {
	case <-studied:
	case <-time.After(studyTime):
	}
	p.log.Info("pool is listening", "addr", p.listener.Addr().String(),
		"shards", len(p.layout.Shards), "fingerprint", p.layout.Fingerprint)
	for failing := false; ctx.Err() == nil; {
		nc, err := p.listener.Accept()
		switch {
		case err == nil:
			p.relay.Accept(nc)
		case errors.Is(err, net.ErrClosed):
			return
		default:
			if !failing {
				p.log.Warn("cannot accept clients", "error", err)
			}
			time.Sleep(acceptPause)
		}
		failing = err != nil
	}
}

func (p *pool) hasShardUp() bool { return slices.ContainsFunc(p.layout.Shards, (*topology.Shard).Up) }

func (p *pool) report() metrics.Report {
	r := metrics.Report{Name: p.name, Fingerprint: p.layout.Fingerprint, Counters: p.relay.Counters()}
	for i, shard := range p.layout.Shards {
		r.Shards = append(r.Shards, metrics.ShardReport{Name: shard.Name, Up: shard.Up(), Share: p.shares[i]})
	}
	return r
}
