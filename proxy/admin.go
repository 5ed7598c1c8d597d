package proxy

import (
	"context"
	"sync"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/admin"
	"github.com/ringproxy/ringproxy/internal/listen"
)

type adminPort struct {
	proxy    *Proxy
	listener *listen.Listener
	server   *admin.Server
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
	source := admin.Source{Snapshot: p.snapshot, Ready: p.ready, Profiling: profiling, Layout: p.layoutOf, HotKeys: p.hotKeysOf, Advice: p.adviceFor}
	return &adminPort{proxy: p, listener: listener, server: admin.NewServer(source, p.log)}, nil
}

func (a *adminPort) start() {
	a.started.Do(func() {
		a.proxy.log.Info("admin port is listening", "addr", a.listener.Addr().String())
		a.proxy.helping.Go(func() { a.server.Serve(a.listener) })
	})
}

func (a *adminPort) close() {
	_ = a.listener.Close()
	a.server.Close()
}
