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
	// Denied has the commands that it was asked about and would refuse.
	Denied map[string]Denial
	// HasNoKeys says that the proxy's user may use no key at all.
	HasNoKeys bool
	// RefusesWrites is its error for any write, as when it is full.
	RefusesWrites string
}

// A Denial says why a server would refuse a command. The zero value is none.
type Denial uint8

// The denials.
const (
	CommandDenied Denial = iota + 1
	KeyDenied            // though the command is permitted
	Lacking
	NoSuchDatabase
)

// A SentinelView is what one Sentinel has told a doctor.
type SentinelView struct {
	Addr string
	Err  error
	// Masters has their addresses, by the shards' names.
	Masters map[string]string
}
