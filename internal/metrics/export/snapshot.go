// Package export shows the proxy's counters and state to Prometheus and to the status page. It
// knows no protocol, and runs off the loops on the goroutine of whoever asks.
package export

import (
	"github.com/ringproxy/ringproxy/internal/metrics"
)

// A Snapshot is the process's state at the time of a scrape.
type Snapshot struct {
	Pools                  []Report
	ClientMemory           int64
	Reloads, FailedReloads uint64
	Reloading              bool
	Refusal                string // of the last reload
}

// A Report is one pool's state at the time of a scrape.
type Report struct {
	Name        string
	Protocol    string
	Fingerprint string
	Shards      []ShardReport
	Clusters    []ClusterReport
	Counters    *metrics.Pool
	Migration   *Migration // nil if there is none
	Leaving     []Leaving
	KeysMoved   int64
	// Conflicts are on the shards now; ConflictsFound counts those that this proxy has met.
	Conflicts, ConflictsFound int64
	Problem                   string
	Unsure                    bool
}

// A ShardReport is what is known of a shard beside its counters.
type ShardReport struct {
	Name, Addr  string
	Up, Ejected bool
	IsReplica   bool // as its server says
	Share       float64
	Problem     string // why it is down
	// These are for a master of a Cluster.
	Cluster, SlotRanges string
	Slots               int
}

// A ClusterReport is what is known of a Redis Cluster as a whole. Its JSON is a stable interface.
type ClusterReport struct {
	Name      string `json:"name"`
	Refreshes uint64 `json:"refreshes"`
	// OpenSlots are on their way between two masters.
	OpenSlots []int `json:"open_slots,omitempty"`
	// Problem says why no node tells the slots.
	Problem string `json:"problem,omitempty"`
}
