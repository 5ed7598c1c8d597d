// Package metrics counts what the proxy does. Package export shows that to Prometheus.
//
// Counters are plain integers, each owned by one worker's loop. A scrape has
// every worker add its own to a total, on its loop, so counting needs no atomic
// operation. The package knows no protocol.
package metrics

import (
	"slices"

	"github.com/ringproxy/ringproxy/internal/loop"
)

// A Reason says why a request was answered with an error.
type Reason uint8

// The reasons. The first three are those that concern one shard.
const (
	ShardDown Reason = iota
	ShardLost
	ShardError
	CrossShard
	Refused
	UnknownCommand
	BadRequest
	ProtocolError
	Denied
	numReasons
)

var reasonNames = [numReasons]string{
	"shard_down", "shard_lost", "shard_error", "cross_shard",
	"refused", "unknown_command", "bad_request", "protocol_error", "denied",
}

func (r Reason) String() string { return reasonNames[r] }

// Refusals are the reasons that call for a change to a client or to the pool.
var Refusals = []Reason{CrossShard, Refused, UnknownCommand, ProtocolError, Denied}

// IsRefusal reports whether it is one of those.
func (r Reason) IsRefusal() bool { return slices.Contains(Refusals, r) }

// A Drop says why the proxy closed or refused a client.
type Drop uint8

// The causes. Most are named after the limit that was passed.
const (
	ClientLimit Drop = iota
	RequestLimit
	ReplyLimit
	MessageLimit
	MemoryLimit
	LoginTimeout
	TLSHandshake
	HTTPRequest
	Panic
	MessagesLost
	QuietFailure
	numDrops
)

var dropNames = [numDrops]string{
	"clients", "client_requests", "client_replies", "client_messages", "memory", "login_timeout", "tls_handshake", "http", "panic",
	"messages_lost", "quiet_failure",
}

func (d Drop) String() string { return dropNames[d] }

// A Redirect says why a Redis Cluster has not run a request.
type Redirect uint8

// The first three are its errors of those names.
const (
	Moved Redirect = iota
	Ask
	TryAgain
	// Unavailable is CLUSTERDOWN, or a master that does not answer.
	Unavailable
	numRedirects
)

func (r Redirect) String() string {
	return [numRedirects]string{"moved", "ask", "try_again", "unavailable"}[r]
}

// Unknown is the command under which anything unrecognised is counted, so that
// clients cannot create label values.
const Unknown = "unknown"

// A Shard counts a pool's dealings with one shard.
type Shard struct {
	Series
	Traffic loop.Traffic
	Links   int    // open now
	Leases  int    // of those, the private ones in use
	Dials   uint64 // ever started
}

// A Pool holds one pool's counters: one worker's, or the sum of them all.
type Pool struct {
	Commands     map[string]*Series
	Shards       map[string]*Shard
	ErrorCodes   map[string]uint64 // of the errors that the proxy has made itself
	Hits, Misses uint64
	Coalesced    uint64 // reads that shared another's request
	Traffic      loop.Traffic
	Clients      int    // connected now
	Blocked      int    // of those, waiting in a blocking command
	Subscribers  int    // of those, with a subscription
	Tracking     int    // of those, with client-side caching
	Accepted     uint64 // ever connected
	Handovers    uint64 // of a client from one worker to another
	Dropped      [numDrops]uint64
	Redirects    [numRedirects]uint64
}

// NewPool returns counters that are all zero.
func NewPool() *Pool {
	return &Pool{Commands: map[string]*Series{Unknown: {Name: Unknown}}, Shards: map[string]*Shard{}, ErrorCodes: map[string]uint64{}}
}

// Command returns the named command's counters. The name becomes a label, so it
// must not come from a client.
func (p *Pool) Command(name string) *Series {
	s := p.Commands[name]
	if s == nil {
		s = &Series{Name: name}
		p.Commands[name] = s
	}
	return s
}

// Shard returns the named shard's counters.
func (p *Pool) Shard(name string) *Shard {
	if p.Shards[name] == nil {
		p.Shards[name] = new(Shard)
	}
	return p.Shards[name]
}

// Total is the sum over all commands.
func (p *Pool) Total() *Series {
	total := new(Series)
	for _, s := range p.Commands {
		total.Add(s)
	}
	return total
}

// Add adds other's counts to p.
func (p *Pool) Add(other *Pool) {
	for name, s := range other.Commands {
		p.Command(name).Add(s)
	}
	for name, s := range other.Shards {
		sum := p.Shard(name)
		sum.Add(&s.Series)
		addTraffic(&sum.Traffic, s.Traffic)
		sum.Links += s.Links
		sum.Leases += s.Leases
		sum.Dials += s.Dials
	}
	for code, n := range other.ErrorCodes {
		p.ErrorCodes[code] += n
	}
	p.Hits += other.Hits
	p.Misses += other.Misses
	p.Coalesced += other.Coalesced
	addTraffic(&p.Traffic, other.Traffic)
	p.Clients += other.Clients
	p.Blocked += other.Blocked
	p.Subscribers += other.Subscribers
	p.Tracking += other.Tracking
	p.Accepted += other.Accepted
	p.Handovers += other.Handovers
	for i, n := range other.Dropped {
		p.Dropped[i] += n
	}
	for i, n := range other.Redirects {
		p.Redirects[i] += n
	}
}

func addTraffic(sum *loop.Traffic, t loop.Traffic) {
	sum.Read += t.Read
	sum.Written += t.Written
}
