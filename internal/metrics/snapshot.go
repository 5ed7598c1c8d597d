package metrics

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
	Counters    *Pool
	Migration   *Migration // nil if there is none
	KeysMoved   int64
	Problem     string
	Unsure      bool
}

// A ShardReport is what is known of a shard beside its counters.
type ShardReport struct {
	Name, Addr  string
	Up, Ejected bool
	Share       float64
	Problem     string // why it is down
}
