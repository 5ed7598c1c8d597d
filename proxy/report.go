package proxy

import (
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/advice"
	"github.com/ringproxy/ringproxy/internal/hotkeys"
	"github.com/ringproxy/ringproxy/internal/metrics/export"
	"github.com/ringproxy/ringproxy/internal/redis"
	"github.com/ringproxy/ringproxy/internal/topology"
)

func (p *Proxy) snapshot() export.Snapshot {
	s := export.Snapshot{Reloading: p.reloading.Load() > 0, Reloads: p.reloads.Load(), FailedReloads: p.failedReloads.Load()}
	if refusal := p.refusal.Load(); refusal != nil {
		s.Refusal = *refusal
	}
	s.ClientMemory, _ = p.budget.Memory()
	for _, pool := range p.setup.Load().pools {
		s.Pools = append(s.Pools, pool.report())
	}
	return s
}

// ready does not ask for every shard to be up: all proxies would then leave their
// load balancer together, and one shard's outage would be everyone's.
func (p *Proxy) ready() error {
	switch {
	case p.stopping.Load():
		return errors.New("shutting down")
	case !slices.ContainsFunc(p.setup.Load().pools, (*pool).hasShardUp):
		return errors.New("no shard is up")
	}
	for _, pool := range p.setup.Load().pools {
		if permit := pool.plan.Permit(); !permit.ValidAt(time.Now()) {
			return permit.Lack()
		}
	}
	return nil
}

func (p *Proxy) poolNamed(name string) *pool {
	pools := p.setup.Load().pools
	for _, pool := range pools {
		if pool.name == name || name == "" && len(pools) == 1 {
			return pool
		}
	}
	return nil
}

func (p *Proxy) layoutOf(name string) *topology.Layout {
	if pool := p.poolNamed(name); pool != nil {
		return pool.routed.Load()
	}
	return nil
}

func (p *Proxy) hotKeysOf(name string) *hotkeys.Summary {
	if pool := p.poolNamed(name); pool != nil {
		return pool.relay.HotKeys(pool.plan.Base().Config.HotKeys == config.Hide)
	}
	return nil
}

func (p *Proxy) adviceFor(name string) *advice.Report {
	if pool := p.poolNamed(name); pool != nil {
		if service, ok := pool.service.(*redis.Service); ok {
			return service.Advise(pool.routed.Load())
		}
	}
	return nil
}

func (p *pool) report() export.Report {
	layout := p.routed.Load()
	r := export.Report{
		Name: p.name, Protocol: string(layout.Config.Protocol), Fingerprint: layout.Fingerprint, Counters: p.relay.Counters(),
	}
	p.plan.Report(&r)
	for i, shard := range layout.Servers() {
		report := export.ShardReport{Name: shard.Name, Addr: shard.Target().Address, Up: shard.Up(), IsReplica: shard.Server().IsReplica}
		if err := shard.Down(); err != nil {
			report.Problem = topology.Cause(err)
		}
		if !shard.IsReplica() {
			report.Share, report.Ejected = layout.Shares[i], layout.IsEjected(i)
		}
		if m := layout.SlotMaps()[shard.Cluster]; m != nil && !shard.IsReplica() {
			slots := m.SlotsOf(shard)
			report.Cluster, report.Slots, report.SlotRanges = shard.Cluster.Whole.Name, len(slots), topology.SlotRanges(slots)
		}
		r.Shards = append(r.Shards, report)
	}
	for cluster, m := range layout.SlotMaps() {
		report := export.ClusterReport{Name: cluster.Whole.Name, Refreshes: cluster.Refreshes.Load()}
		if m.State != nil {
			report.OpenSlots = m.State.Open
		}
		if err := cluster.Whole.Down(); err != nil {
			report.Problem = topology.Cause(err)
		}
		r.Clusters = append(r.Clusters, report)
	}
	slices.SortFunc(r.Clusters, func(a, b export.ClusterReport) int { return strings.Compare(a.Name, b.Name) })
	return r
}
