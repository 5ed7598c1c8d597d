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

// slotsPoll is how often they look meanwhile whether a Cluster has told its slots.
const slotsPoll = 2 * time.Millisecond

// A monitor is the goroutines that look after a pool's shards.
type monitor struct {
	pool     *pool
	follower *pause.Task
	ejector  *pause.Task
	// probed closes when the shards that the last update added have been probed.
	probed chan struct{}

	mu     sync.Mutex // the follower adds the probes of a Cluster's nodes
	probes map[*topology.Shard]*runningProbe
}

type runningProbe struct {
	*pause.Task
	first chan struct{} // closes after its first verdict
}

func (m *monitor) update(layout *topology.Layout) {
	p := m.pool
	if warning := layout.Imbalance(); warning != "" {
		p.log.Warn("some shards get no keys", "problem", warning)
	}
	m.follower.Stop()
	m.probeJust(layout)
	began := time.Now()
	m.follower = p.tasks.Go(func(ctx context.Context) {
		p.backend.FollowShards(ctx, layout, p.log, func(shard *topology.Shard) {
			if p.moved(shard); shard.Cluster != nil {
				m.probeJust(layout)
			}
		})
	})
	if m.ejector == nil && layout.Config.EjectAfter > 0 {
		m.ejector = p.tasks.Go(p.eject)
	}
	probed := make(chan struct{})
	m.probed = probed
	p.tasks.Go(func(ctx context.Context) {
		defer close(probed)
		ctx, cancel := context.WithTimeout(ctx, firstProbeWait)
		defer cancel()
		for _, shard := range layout.Shards {
			for shard.Cluster != nil && !shard.Cluster.IsFreshAsOf(began) && ctx.Err() == nil {
				pause.For(ctx, slotsPoll)
			}
		}
		for _, first := range m.firstVerdicts() {
			select {
			case <-first:
			case <-ctx.Done():
			}
		}
	})
}

// probeJust starts and stops probes, so that those of a layout's servers are running.
func (m *monitor) probeJust(layout *topology.Layout) {
	m.mu.Lock()
	defer m.mu.Unlock()
	p := m.pool
	servers := slices.DeleteFunc(layout.WithNodes().Servers(), func(s *topology.Shard) bool { return s.Cluster != nil && s == s.Cluster.Whole })
	for shard, probe := range m.probes {
		if !slices.Contains(servers, shard) {
			probe.Stop()
			delete(m.probes, shard)
		}
	}
	timeout := func() time.Duration { return p.layout.Load().Config.Timeout }
	for _, shard := range servers {
		if m.probes[shard] == nil {
			first := make(chan struct{})
			m.probes[shard] = &runningProbe{first: first, Task: p.tasks.Go(func(ctx context.Context) {
				backend.Monitor(ctx, shard, p.newProbe(shard), timeout, p.log, func() { close(first) })
			})}
		}
	}
}

func (m *monitor) firstVerdicts() (verdicts []chan struct{}) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for shard, probe := range m.probes {
		if !shard.IsReplica() {
			verdicts = append(verdicts, probe.first)
		}
	}
	return verdicts
}
