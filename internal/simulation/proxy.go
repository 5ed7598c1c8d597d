package simulation

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/metrics/export"
	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/pause"
	"github.com/ringproxy/ringproxy/internal/reshard"
	"github.com/ringproxy/ringproxy/internal/topology"
)

const (
	timeout   = 2 * time.Second
	lockTime  = 2 * timeout // and more than enough for any lock to expire
	leaseTime = 2 * time.Second
)

// A file has a pool's shards, each named by a letter, and those of its migrate_from.
type file struct {
	from, to string
	rate     int
	auto     bool
	drained  string
}

func (f file) reversed() file { return file{from: f.to, to: f.from, rate: f.rate} }

func (f file) pool() config.Pool {
	shards := func(names string) (list []config.Shard) {
		for _, name := range names {
			list = append(list, config.Shard{Name: string(name), Addr: string(name) + ":1", Weight: 1})
		}
		return list
	}
	pool := config.Pool{Timeout: timeout, Ring: config.Ring{Distribution: "ring", VNodes: 8, HashTag: "{}"}, Shards: shards(f.to)}
	if f.auto {
		pool.Reshard, pool.KeysPerSecond = config.Auto, f.rate
	}
	for _, shard := range shards(f.drained) {
		shard.Drain = true
		pool.Shards = append(pool.Shards, shard)
	}
	if f.from != "" {
		pool.MigrateFrom = &config.MigrateFrom{Shards: shards(f.from), KeysPerSecond: f.rate}
	}
	return pool
}

// A proxy stands for all of the real one but package reshard: it routes clients' requests, through
// the gate, by the layout that it is given.
type proxy struct {
	*world
	*process
	pool     *reshard.Pool
	changing pause.Lock
	tasks    *pause.Tasks
	end      context.CancelFunc

	layout *topology.Layout
	users  map[*topology.Layout]int
	links  map[string]*conn
	// onFirstRoute, if there is one, is called under the world's mutex.
	onFirstRoute func()
}

func (w *world) newLayout(f file) *topology.Layout { return w.layoutOf(f.pool(), nil) }

func (w *world) layoutOf(pool config.Pool, previous *topology.Layout) *topology.Layout {
	layout, err := topology.NewLayout(pool, previous)
	if err != nil {
		panic(err)
	}
	for _, s := range layout.Shards {
		if w.oracle.hasSentinels && w.shards[s.Name].replica != nil {
			s.Standbys.Store(1)
		}
	}
	return layout
}

// startProxy needs the world's mutex.
func (w *world) startProxy(name string, f file, inFleet bool) *proxy {
	ctx, cancel := context.WithCancel(context.Background())
	p := &proxy{
		world: w, process: &process{name: name, sawReplica: map[*server]bool{}}, changing: pause.NewLock(), tasks: pause.NewTasks(ctx), end: cancel,
		layout: w.newLayout(f), users: map[*topology.Layout]int{}, links: map[string]*conn{},
	}
	noTime := func(_ []string, a slog.Attr) slog.Attr {
		if a.Key == slog.TimeKey {
			return slog.String("proxy", name)
		}
		return a
	}
	options := reshard.Options{
		Name: "p", ProxyID: name, Log: slog.New(slog.NewTextHandler(&w.oracle, &slog.HandlerOptions{ReplaceAttr: noTime})), Clients: p,
		NewStore:   func(linkName string) migrate.Store { return w.newStore(p.process, timeout, linkName) },
		FindShards: func(context.Context, *topology.Layout) {}, OtherPools: func() map[string]*topology.Layout { return nil },
		NewLayout: func(pool config.Pool) (next *topology.Layout, _ error) {
			w.locked(func() { next = w.layoutOf(pool, p.pool.Base()) })
			return next, nil
		},
		Prepare:  func(*topology.Layout) {},
		Changing: p.changing, Running: ctx, Tasks: p.tasks, Etcd: config.Etcd{Prefix: "/", Lease: leaseTime},
	}
	if inFleet {
		options.Registry = registry{&w.etcd, p.process}
	}
	p.pool, p.layout = reshard.New(p.layout, options), nil
	p.changing.Lock()
	p.tasks.Go(func(context.Context) {
		defer p.changing.Unlock()
		p.pool.Start()
	})
	return p
}

// kill needs the world's mutex. What is left of the proxy winds down, and reaches no server.
func (p *proxy) kill() {
	p.dead = true
	p.end()
}

func (p *proxy) reload(f file) error {
	p.changing.Lock()
	defer p.changing.Unlock()
	edit, err := p.pool.Read(f.pool())
	if err == nil {
		err = p.pool.Check(edit, nil)
	}
	if err == nil && !p.awake(p.process, p.chance(p.name)) {
		edit.Discard()
		err = errKilled
	}
	if err == nil {
		p.pool.Change(edit)
	}
	return err
}

func (p *proxy) report() (r export.Report) {
	p.pool.Report(&r)
	return r
}

func (p *proxy) Route(layout *topology.Layout) bool {
	p.mu.Lock()
	if p.layout == nil && p.onFirstRoute != nil && !p.dead {
		p.onFirstRoute()
	}
	p.layout = layout
	p.mu.Unlock()
	return p.Drain()
}

func (p *proxy) Drain() bool {
	for began := time.Now(); time.Since(began) < 4*timeout; time.Sleep(p.delay(p.chance(p.name, "drain"))) {
		p.mu.Lock()
		others := len(p.users) - min(p.users[p.layout], 1)
		p.mu.Unlock()
		if others == 0 {
			return true
		}
	}
	return false
}

func (p *proxy) Disconnect() {}

// serve runs a request under one layout, and again if that is replaced while it waits at the gate.
func (p *proxy) serve(run func(*topology.Layout) error) (err error) {
	for err = topology.ErrRetired; errors.Is(err, topology.ErrRetired); {
		time.Sleep(p.delay(p.chance(p.name, "serve")))
		if !p.awake(p.process, p.chance(p.name)) {
			return errKilled
		}
		p.mu.Lock()
		layout := p.layout
		if layout == nil {
			p.mu.Unlock()
			if p.pool.Permit() != nil {
				return topology.ErrNoLayout
			}
			continue
		}
		p.users[layout]++
		p.mu.Unlock()
		err = run(layout)
		p.mu.Lock()
		if p.users[layout]--; p.users[layout] == 0 {
			delete(p.users, layout)
		}
		p.mu.Unlock()
	}
	return err
}

// forward sends on a link that is open before the permit is looked at, as a real one is.
func (p *proxy) forward(to *topology.Shard, name string, run func(*shard)) error {
	p.mu.Lock()
	link := p.links[to.Name]
	isNew := link == nil || link.server == nil
	if isNew {
		link = &conn{owner: p.process, shard: p.shards[to.Name]}
		if permit := p.pool.Permit(); permit != nil {
			link.name = permit.LinkName
		}
	}
	p.mu.Unlock()
	send := func(name string, run func(*shard)) error {
		r := link.request(name, timeout, func(s *server, _ uint64) error {
			if time.Now().Before(s.loadingUntil) {
				return errLoading
			}
			run(link.shard)
			return nil
		})
		r.orderly = true
		err := p.send(context.Background(), r)
		p.mu.Lock()
		defer p.mu.Unlock()
		if p.links[to.Name] = link; err != nil {
			delete(p.links, to.Name)
		}
		return err
	}
	if isNew {
		if err := send("dial for "+name, func(*shard) {}); err != nil {
			return err
		}
	}
	// A stop between this and the send is what Disconnect is for, which memcached lacks.
	if p.isCache && !p.awake(p.process, p.chance(name)) || !p.pool.Permit().ValidAt(time.Now()) {
		return topology.ErrUnsure
	}
	return send(name, run)
}

// command runs on a key's owner. A script waits for the key's whole group.
func (p *proxy) command(name string, k key, isScript bool, run func(*shard)) error {
	name = fmt.Sprint(name, k)
	return p.serve(func(layout *topology.Layout) error {
		if layout.Mover != nil {
			var need topology.Need
			if layout.Moves(k.DB, []byte(k.Name)) {
				need.Keys = append(need.Keys, k)
			}
			if isScript {
				layout.NeedGroups(&need, k.DB, []byte(k.Name))
			}
			if need.Size() > 0 {
				done := make(chan error, 1)
				layout.Mover.Move(need, func(err error) { done <- err })
				if err := <-done; err != nil {
					return err
				}
				time.Sleep(p.delay(p.chance(name)) / 1000)
			}
		}
		return p.forward(layout.Owner(k.DB, []byte(k.Name)), name, run)
	})
}

// onAllShards runs while no key is in flight.
func (p *proxy) onAllShards(name string, run func(*shard)) error {
	return p.serve(func(layout *topology.Layout) (err error) {
		if layout.Mover != nil {
			held := make(chan func(), 1)
			layout.Mover.Hold(func(release func(), failure error) { err = failure; held <- release })
			release := <-held
			if err != nil {
				return err
			}
			defer release()
		}
		for i := 0; err == nil && i < len(layout.Shards); i++ {
			err = p.forward(layout.Shards[i], name, run)
		}
		return err
	})
}
