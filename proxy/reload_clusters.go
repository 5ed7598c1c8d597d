package proxy

import (
	"context"
	"fmt"
	"slices"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// nextLayout makes one that is to follow the base. A Cluster that it does not know by its seeds must answer, since
// only that tells whether it is the one in use.
func (p *pool) nextLayout(cfg config.Pool) (*topology.Layout, error) {
	previous := p.plan.Base()
	next, err := topology.NewLayout(cfg, previous)
	if err != nil {
		return nil, err
	}
	for _, shard := range next.Shards {
		if shard.Cluster == nil || slices.Contains(previous.Shards, shard) {
			continue
		}
		isKnown, err := p.meet(shard, next, previous)
		if err != nil {
			return nil, err
		} else if isKnown {
			return p.nextLayout(cfg)
		}
	}
	return next, nil
}

// meet reports whether a Cluster is one of the previous layout's, which then knows its seeds.
func (p *pool) meet(shard *topology.Shard, next, previous *topology.Layout) (isKnown bool, err error) {
	ctx, cancel := context.WithTimeout(p.open, next.Config.Timeout)
	defer cancel()
	if p.backend.FindShards(ctx, next, p.log, p.moved); shard.Cluster.Map().State == nil {
		return false, fmt.Errorf("no seed of %s tells its slots: %s", shard, topology.Cause(shard.Down()))
	}
	for _, old := range previous.Shards {
		switch {
		case old.Cluster == nil || old.Cluster.Map().State == nil:
		case old.Cluster.SharesNodesWith(shard.Cluster):
			if !old.Cluster.Recognise(shard.Cluster) {
				return false, fmt.Errorf("%s is the one in use, whose cluster_name, replica_reads and use of TLS cannot change without a restart", shard)
			}
			return true, nil
		case next.Config.MigrateFrom == nil && old.Name == shard.Name:
			p.log.Warn("the seeds are those of another Cluster, so the keys in use are left behind; to move them, see docs/cluster.md", "was", old.String(), "is", shard.String())
		}
	}
	return false, nil
}
