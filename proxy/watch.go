package proxy

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/ringproxy/ringproxy/internal/redis"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// studyTime is how long a new shard's first clients wait for its first probe,
// which learns its version and commands.
const studyTime = time.Second

// A task is a goroutine of a pool that a reload can stop.
type task struct {
	cancel context.CancelFunc
	done   chan struct{}
}

func (p *pool) spawn(run func(context.Context)) *task {
	ctx, cancel := context.WithCancel(p.alive)
	t := &task{cancel, make(chan struct{})}
	p.helping.Go(func() {
		defer close(t.done)
		defer cancel()
		run(ctx)
	})
	return t
}

func (t *task) stop() {
	if t != nil {
		t.cancel()
		<-t.done
	}
}

// A watch is the goroutines that look after a pool's shards.
type watch struct {
	pool      *pool
	probes    map[*topology.Shard]*task
	sentinels *task
	ejector   *task
	// studied closes when the shards that the last update added have been probed.
	studied chan struct{}
}

func (w *watch) update(layout *topology.Layout) {
	p, servers := w.pool, layout.Servers()
	for shard, probe := range w.probes {
		if !slices.Contains(servers, shard) {
			probe.stop()
			delete(w.probes, shard)
		}
	}
	w.sentinels.stop()
	w.sentinels = p.spawn(func(ctx context.Context) { redis.FollowSentinels(ctx, layout, p.log, p.relay.Reconnect) })
	if w.ejector == nil && layout.Config.EjectAfter > 0 {
		w.ejector = p.spawn(p.eject)
	}

	var unprobed sync.WaitGroup
	timeout := func() time.Duration { return p.layout.Load().Config.Timeout }
	for _, shard := range servers {
		if w.probes[shard] != nil {
			continue
		}
		settled := func() {}
		if !shard.IsReplica() {
			unprobed.Add(1)
			settled = unprobed.Done
		}
		w.probes[shard] = p.spawn(func(ctx context.Context) { shard.Watch(ctx, p.service.NewProbe(shard), timeout, p.log, settled) })
	}
	studied := make(chan struct{})
	finish := sync.OnceFunc(func() { close(studied) })
	timer := time.AfterFunc(studyTime, finish)
	p.helping.Go(func() { unprobed.Wait(); timer.Stop(); finish() })
	w.studied = studied
}
