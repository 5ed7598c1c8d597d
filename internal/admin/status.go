package admin

import (
	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/version"
)

// Status is what /api/status gives. Its JSON is a stable interface.
type Status struct {
	Version string       `json:"version"`
	Ready   bool         `json:"ready"`
	Pools   []PoolStatus `json:"pools"`
}

// PoolStatus is one pool's. Its counts are since the process started.
type PoolStatus struct {
	Name        string             `json:"name"`
	Protocol    string             `json:"protocol"`
	Fingerprint string             `json:"fingerprint"`
	Clients     int                `json:"clients"`
	Requests    uint64             `json:"requests"`
	Errors      uint64             `json:"errors"`
	Hits        uint64             `json:"hits"`
	Misses      uint64             `json:"misses"`
	Shards      []ShardStatus      `json:"shards"`
	Migration   *metrics.Migration `json:"migration,omitempty"`
	// Problem says why a proxy in a fleet is not serving or not getting on.
	Problem string `json:"problem,omitempty"`
}

// ShardStatus is one shard's.
type ShardStatus struct {
	Name     string  `json:"name"`
	Addr     string  `json:"addr"`
	Up       bool    `json:"up"`
	Ejected  bool    `json:"ejected"`
	Share    float64 `json:"share"`
	Requests uint64  `json:"requests"`
	Errors   uint64  `json:"errors"`
}

func (s Source) status() Status {
	status := Status{Version: version.String(), Ready: s.Ready() == nil}
	for _, r := range s.Snapshot().Pools {
		total := r.Counters.Total()
		pool := PoolStatus{
			Name: r.Name, Protocol: r.Protocol, Fingerprint: r.Fingerprint, Clients: r.Counters.Clients, Migration: r.Migration, Problem: r.Problem,
			Requests: total.Requests, Errors: total.Failed(), Hits: r.Counters.Hits, Misses: r.Counters.Misses,
		}
		for _, shard := range r.Shards {
			counters := r.Counters.Shard(shard.Name)
			pool.Shards = append(pool.Shards, ShardStatus{shard.Name, shard.Addr, shard.Up, shard.Ejected, shard.Share, counters.Requests, counters.Failed()})
		}
		status.Pools = append(status.Pools, pool)
	}
	return status
}
