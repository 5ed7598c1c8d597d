package abilities

// Facts are what a server has told a doctor. A zero field is not known.
type Facts struct {
	// Identity is the same only for one process.
	Identity string
	Version  string
	// These say that it cannot serve as a shard of a ring.
	IsReplica, IsClusterNode bool
	// Passing is its error while it is loading or busy.
	Passing               string
	Eviction, Persistence string
	Clients, MaxClients   int
	// Denied has the commands that it was asked about and would refuse, with the first word of each error.
	Denied map[string]string
}

// A SentinelView is what one Sentinel has told a doctor.
type SentinelView struct {
	Addr string
	Err  error
	// Masters has their addresses, by the shards' names.
	Masters map[string]string
}
