package proxy

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/ringproxy/ringproxy/internal/backend"
	"github.com/ringproxy/ringproxy/internal/pause"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// firstProbeWait is how long a new shard's first clients wait for its first probe,
// which learns its version and commands.
const firstProbeWait = time.Second

// A monitor is the goroutines that look after a pool's shards.
type monitor struct {
	pool      *pool
	probes    map[*topology.Shard]*pause.Task
	sentinels *pause.Task
	ejector   *pause.Task
	// probed closes when the shards that the last update added have been probed.
	probed chan struct{}
}

func (m *monitor) update(layout *topology.Layout) {
	p, servers := m.pool, layout.Servers()
	if warning := layout.Imbalance(); warning != "" {
		p.log.Warn("some shards get no keys", "problem", warning)
	}
	for shard, probe := range m.probes {
		if !slices.Contains(servers, shard) {
			probe.Stop()
			delete(m.probes, shard)
		}
	}
	m.sentinels.Stop()
	m.sentinels = p.tasks.Go(func(ctx context.Context) { p.backend.FollowShards(ctx, layout, p.log, p.relay.Reconnect) })
	if m.ejector == nil && layout.Config.EjectAfter > 0 {
		m.ejector = p.tasks.Go(p.eject)
	}

	var unprobed sync.WaitGroup
	timeout := func() time.Duration { return p.layout.Load().Config.Timeout }
	for _, shard := range servers {
		if m.probes[shard] != nil {
			continue
		}
		done := func() {}
		if !shard.IsReplica() {
			unprobed.Add(1)
			done = unprobed.Done
		}
		m.probes[shard] = p.tasks.Go(func(ctx context.Context) {
			backend.Monitor(ctx, shard, p.newProbe(shard), timeout, p.log, done)
		})
	}
	probed := make(chan struct{})
	finish := sync.OnceFunc(func() { close(probed) })
	timer := time.AfterFunc(firstProbeWait, finish)
	p.tasks.Go(func(context.Context) { unprobed.Wait(); timer.Stop(); finish() })
	m.probed = probed
}
