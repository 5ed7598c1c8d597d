package proxy

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"sync"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/certs"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/reshard"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// A setup is what runs for one configuration. It shares with the setup before it
// whatever has not changed.
type setup struct {
	config    *config.Config
	pools     []*pool
	listeners []*poolListener // by pool
	admin     *adminPort
}

// A poolChange is what a pool is to become.
type poolChange struct {
	layout *topology.Layout
	tls    *tls.Config
	edit   *reshard.Edit // nil for a new pool
}

// Reload changes to another configuration. If it returns an error, nothing has
// changed. It returns when every client routes by the new one.
func (p *Proxy) Reload(cfg *config.Config) error {
	return p.ReloadFrom(cfg.Resolve)
}

// ReloadFrom is Reload of what load returns, so that a file that cannot be read is
// logged and counted like any other refusal.
func (p *Proxy) ReloadFrom(load func() (*config.Config, error)) error {
	p.reloading.Add(1)
	defer p.reloading.Add(-1)
	cfg, err := load()
	if err == nil {
		cfg, err = cfg.Resolve()
	}
	if err == nil {
		err = p.apply(cfg)
	}
	if err != nil {
		p.refusal.Store(new(err.Error()))
		p.failedReloads.Add(1)
		p.log.Error("reload refused; nothing has changed", "error", err)
		return err
	}
	p.refusal.Store(nil)
	p.reloads.Add(1)
	p.log.Info("reloaded")
	return nil
}

func (p *Proxy) apply(cfg *config.Config) error {
	p.changing.Lock()
	defer p.changing.Unlock()
	old, next := p.setup.Load(), &setup{config: cfg}
	changes, err := p.prepare(old, next)
	if err != nil {
		for _, change := range changes {
			change.edit.Discard()
		}
		next.retire(context.Background(), old)
		return err
	}

	// Nothing below can fail.
	p.budget.Set(cfg.Limits.Clients, socketAllowance(cfg, len(p.loops)), int64(cfg.Limits.Memory))
	for _, l := range p.loops {
		l.Post(func() { l.Eager = cfg.LowLatency })
	}
	for i, pool := range next.pools {
		pool.tls.Store(changes[i].tls)
		if changes[i].edit != nil {
			pool.plan.Change(changes[i].edit)
		}
		next.listeners[i].pool.Store(pool)
		if err := next.listeners[i].listener.SetMode(cfg.Pools[pool.name].SocketMode); err != nil {
			pool.log.Warn("cannot set socket_mode", "error", err)
		}
	}
	p.setup.Store(next)
	if p.serving {
		p.start(next)
	}
	old.closeListeners(next)
	p.helping.Go(func() {
		ctx, cancel := context.WithTimeout(p.running, cfg.Shutdown.Timeout)
		defer cancel()
		old.retire(ctx, next)
	})
	return nil
}

// prepare fills next with everything that can fail, and changes nothing of old. With an
// error it returns the changes that it has made ready so far.
func (p *Proxy) prepare(old, next *setup) (changes []poolChange, err error) {
	cfg := next.config
	switch {
	case p.running.Err() != nil:
		return nil, errors.New("the proxy is shutting down")
	case cfg.Workers != old.config.Workers || cfg.ReusePort != old.config.ReusePort:
		return nil, errors.New("workers and reuse_port cannot change without a restart")
	case !reflect.DeepEqual(cfg.Etcd, old.config.Etcd):
		return nil, errors.New("etcd cannot change without a restart")
	}
	for _, pool := range old.pools {
		if _, stays := cfg.Pools[pool.name]; !stays && pool.plan.IsMoving() {
			return nil, fmt.Errorf("pool %s: its keys are still moving, so it cannot be removed or renamed", pool.name)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(cfg.Pools)) {
		change, err := p.preparePool(old, next, name)
		if err != nil {
			return nil, fmt.Errorf("pool %s: %w", name, err)
		}
		changes = append(changes, change)
	}
	if next.admin = old.admin; cfg.Admin.Listen != old.config.Admin.Listen {
		if next.admin, err = p.newAdminPort(cfg); err != nil {
			return nil, fmt.Errorf("admin port: %w; choose another with --admin or admin.listen, or set that to off", err)
		}
	}
	for i, pool := range next.pools {
		if changes[i].edit == nil {
			continue
		}
		others := map[string]*topology.Layout{}
		for j, other := range next.pools {
			others[other.name] = changes[j].layout
		}
		delete(others, pool.name)
		if err = pool.plan.Check(changes[i].edit, others); err != nil {
			return changes, fmt.Errorf("pool %s: %w", pool.name, err)
		}
	}
	return changes, nil
}

func (p *Proxy) preparePool(old, next *setup, name string) (change poolChange, err error) {
	cfg := next.config.Pools[name]
	var running *pool
	if i := slices.IndexFunc(old.pools, func(pool *pool) bool { return pool.name == name }); i >= 0 {
		if running = old.pools[i]; running.plan.Base().Config.Protocol != cfg.Protocol {
			return change, errors.New("its protocol cannot change; give the new pool another name")
		}
		if change.edit, err = running.plan.Read(cfg); err == nil {
			change.layout = change.edit.Layout
		}
	} else {
		change.layout, err = topology.NewLayout(cfg, nil)
	}
	if err != nil {
		return change, err
	}
	if change.tls, err = certs.Server(cfg.TLS).Load(); err != nil {
		return change, err
	}
	l, err := p.listenerFor(old, name, cfg.Listen)
	if err != nil {
		return change, err
	}
	if running == nil {
		if cfg.MigrateFrom != nil && l.pool.Load() != nil {
			return change, errors.New("it cannot take over another pool's address and move keys in one step")
		}
		running = p.newPool(name, change.layout, next.config.Etcd)
	}
	next.pools, next.listeners = append(next.pools, running), append(next.listeners, l)
	return change, nil
}

// start starts those parts of a setup that are not running yet.
func (p *Proxy) start(s *setup) {
	if s.admin != nil {
		s.admin.start()
	}
	for i, pool := range s.pools {
		s.listeners[i].start(pool.start())
	}
}

func (s *setup) closeListeners(keep *setup) {
	var closing sync.WaitGroup
	for _, l := range s.listeners {
		if !slices.Contains(keep.listeners, l) {
			closing.Go(l.close)
		}
	}
	closing.Wait()
}

// retire stops the parts of s that keep does not share. The admin port goes last, so
// that it can say that the proxy is draining.
func (s *setup) retire(ctx context.Context, keep *setup) {
	s.closeListeners(keep)
	var draining sync.WaitGroup
	for _, pool := range s.pools {
		if !slices.Contains(keep.pools, pool) {
			draining.Go(func() { pool.close(ctx) })
		}
	}
	draining.Wait()
	if s.admin != nil && s.admin != keep.admin {
		s.admin.close()
	}
}

func (s *setup) relays() (pools []*relay.Pool) {
	for _, pool := range s.pools {
		pools = append(pools, pool.relay)
	}
	return pools
}
