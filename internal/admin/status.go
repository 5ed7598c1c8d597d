package admin

import (
	"maps"
	"math"
	"slices"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/advice"
	"github.com/ringproxy/ringproxy/internal/hotkeys"
	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/metrics/export"
	"github.com/ringproxy/ringproxy/internal/version"
)

// Status is what /api/status gives. Its JSON is a stable interface.
type Status struct {
	Version string `json:"version"`
	Ready   bool   `json:"ready"`
	// Problem says why it is not ready.
	Problem       string       `json:"problem,omitempty"`
	Reloading     bool         `json:"reloading"`
	ReloadRefused string       `json:"reload_refused,omitempty"`
	Pools         []PoolStatus `json:"pools"`
}

// PoolStatus is one pool's. Its counts are since the process started.
type PoolStatus struct {
	Name        string                 `json:"name"`
	Protocol    string                 `json:"protocol"`
	Fingerprint string                 `json:"fingerprint"`
	Clients     int                    `json:"clients"`
	Requests    uint64                 `json:"requests"`
	Errors      uint64                 `json:"errors"`
	Hits        uint64                 `json:"hits"`
	Misses      uint64                 `json:"misses"`
	Shards      []ShardStatus          `json:"shards"`
	Clusters    []export.ClusterReport `json:"clusters,omitempty"`
	// History is oldest first.
	History []Point `json:"history"`
	// KeyNames is the pool's hot_keys setting.
	KeyNames       config.HotKeys    `json:"key_names"`
	HotKeys        []hotkeys.Hot     `json:"hot_keys"`
	LargestReplies []hotkeys.Large   `json:"largest_replies"`
	Migration      *export.Migration `json:"migration,omitempty"`
	Leaving        []export.Leaving  `json:"leaving,omitempty"`
	// Refusals are sorted by reason and command.
	Refusals []Refusal `json:"refusals"`
	// Advice is nil for memcached.
	Advice *advice.Report `json:"advice,omitempty"`
	// Conflicts counts the copies of keys that migrations have set aside.
	Conflicts int64 `json:"conflicts"`
	// Problem is with its fleet, or says why its keys are not where its file places them.
	Problem string `json:"problem,omitempty"`
}

// A Refusal counts the requests of one command that the proxy has turned away for one reason.
type Refusal struct {
	Reason  string `json:"reason"`
	Command string `json:"command"`
	Count   uint64 `json:"count"`
}

// ShardStatus is one shard's.
type ShardStatus struct {
	Name string `json:"name"`
	Addr string `json:"addr"`
	Up   bool   `json:"up"`
	// Busy says that it gets well over its share of the requests.
	Busy     bool    `json:"busy"`
	Ejected  bool    `json:"ejected"`
	Replica  bool    `json:"replica"`
	Share    float64 `json:"share"`
	Requests uint64  `json:"requests"`
	Errors   uint64  `json:"errors"`
	Load
	// These are for a master of a Cluster. SlotRanges is written as 0-99,512.
	Cluster    string `json:"cluster,omitempty"`
	Slots      int    `json:"slots,omitempty"`
	SlotRanges string `json:"slot_ranges,omitempty"`
	// Problem says why it is down.
	Problem string `json:"problem,omitempty"`
}

func (s *Server) status() Status {
	now := s.source.Snapshot()
	status := Status{Version: version.String(), Ready: true, Reloading: now.Reloading, ReloadRefused: now.Refusal, Pools: []PoolStatus{}}
	if err := s.source.Ready(); err != nil {
		status.Ready, status.Problem = false, err.Error()
	}
	for _, r := range now.Pools {
		if layout, hot := s.source.Layout(r.Name), s.source.HotKeys(r.Name); layout != nil && hot != nil {
			pool := poolStatus(r, s.history.of(r.Name))
			pool.KeyNames, pool.HotKeys, pool.LargestReplies = layout.Config.HotKeys, hot.Hot(), hot.Large()
			pool.Refusals, pool.Advice = refusalsOf(r.Counters), s.source.Advice(r.Name)
			status.Pools = append(status.Pools, pool)
		}
	}
	return status
}

func refusalsOf(counters *metrics.Pool) []Refusal {
	refusals := []Refusal{}
	for _, reason := range metrics.Refusals {
		for _, name := range slices.Sorted(maps.Keys(counters.Commands)) {
			if n := counters.Commands[name].Errors[reason]; n > 0 {
				refusals = append(refusals, Refusal{reason.String(), name, n})
			}
		}
	}
	return refusals
}

func poolStatus(r export.Report, past trail) PoolStatus {
	total := r.Counters.Total()
	pool := PoolStatus{
		Name: r.Name, Protocol: r.Protocol, Fingerprint: r.Fingerprint, Clients: r.Counters.Clients, Migration: r.Migration, Leaving: r.Leaving,
		Conflicts: r.Conflicts, Problem: r.Problem,
		Clusters: r.Clusters, Requests: total.Requests, Errors: total.Failed(), Hits: r.Counters.Hits, Misses: r.Counters.Misses, History: append([]Point{}, past.points...),
	}
	var all float64
	for _, load := range past.shards {
		all += load.RequestRate
	}
	for _, shard := range r.Shards {
		fair := shard.Share * all
		counters := r.Counters.Shard(shard.Name)
		pool.Shards = append(pool.Shards, ShardStatus{
			Name: shard.Name, Addr: shard.Addr, Up: shard.Up, Ejected: shard.Ejected, Replica: shard.IsReplica, Share: shard.Share, Problem: shard.Problem,
			Requests: counters.Requests, Errors: counters.Failed(), Load: past.shards[shard.Name],
			Cluster: shard.Cluster, Slots: shard.Slots, SlotRanges: shard.SlotRanges,
			Busy: fair > 0 && past.shards[shard.Name].RequestRate > 1.5*fair+3*math.Sqrt(fair)+10, // the last two allow for chance
		})
	}
	return pool
}
