package proxy

import (
	"context"
	"errors"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/admin"
	"github.com/ringproxy/ringproxy/internal/listen"
)

// acceptPause follows a failed accept, such as one for want of descriptors.
const acceptPause = 50 * time.Millisecond

// An entrance is a listener for clients. A reload can give it to another pool.
type entrance struct {
	addr     string // as configured
	listener *listen.Listener
	pool     atomic.Pointer[pool]

	started, closed sync.Once
	accepting       sync.WaitGroup
}

func (p *Proxy) entranceFor(old *setup, name, addr string) (*entrance, error) {
	for _, e := range old.entrances {
		if e.addr == addr && (!strings.HasSuffix(addr, ":0") || e.pool.Load().name == name) {
			return e, nil
		}
	}
	listener, err := listen.New(context.Background(), addr, old.config.ReusePort)
	if err != nil {
		return nil, err
	}
	return &entrance{addr: addr, listener: listener}, nil
}

func (e *entrance) start(studied <-chan struct{}) {
	e.started.Do(func() { e.accepting.Go(func() { <-studied; e.accept() }) })
}

func (e *entrance) accept() {
	layout := e.pool.Load().layout.Load()
	e.pool.Load().log.Info("pool is listening", "addr", e.listener.Addr().String(), "shards", len(layout.Shards), "fingerprint", layout.Fingerprint)
	for {
		nc, err := e.listener.Accept()
		switch {
		case err == nil:
			e.pool.Load().admit(nc)
		case errors.Is(err, net.ErrClosed):
			return
		default:
			e.pool.Load().log.Warn("cannot accept clients", "error", err)
			time.Sleep(acceptPause)
		}
	}
}

func (e *entrance) close() {
	e.closed.Do(func() {
		_ = e.listener.Close()
		e.accepting.Wait()
	})
}

type adminPort struct {
	proxy    *Proxy
	listener *listen.Listener
	server   *http.Server
	started  sync.Once
}

// newAdminPort returns nil if the port is off.
func (p *Proxy) newAdminPort(cfg *config.Config) (*adminPort, error) {
	if cfg.Admin.Listen == config.Off {
		return nil, nil
	}
	listener, err := listen.New(context.Background(), cfg.Admin.Listen, cfg.ReusePort)
	if err != nil {
		return nil, err
	}
	profiling := func() bool { return p.setup.Load().config.Admin.Profiling }
	source := admin.Source{Snapshot: p.snapshot, Ready: p.ready, Profiling: profiling}
	return &adminPort{proxy: p, listener: listener, server: admin.NewServer(source, p.log)}, nil
}

func (a *adminPort) start() {
	a.started.Do(func() {
		a.proxy.log.Info("admin port is listening", "addr", a.listener.Addr().String())
		a.proxy.helping.Go(func() { _ = a.server.Serve(a.listener) }) // it retries until it is closed
	})
}

func (a *adminPort) close() {
	_ = a.listener.Close()
	_ = a.server.Close()
}
