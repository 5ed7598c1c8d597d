// Package metrics counts what the proxy does and shows it to Prometheus.
//
// Counters are plain integers, each owned by one worker's loop. A scrape has
// every worker add its own to a total, on its loop, so counting needs no atomic
// operation. The package knows no protocol.
package metrics

import (
	"time"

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
	numDrops
)

var dropNames = [numDrops]string{
	"clients", "client_requests", "client_replies", "client_messages", "memory", "login_timeout", "tls_handshake", "http", "panic",
}

func (d Drop) String() string { return dropNames[d] }

// Unknown is the command under which anything unrecognised is counted, so that
// clients cannot create label values.
const Unknown = "unknown"

var bounds = [...]time.Duration{
	100 * time.Microsecond, 250 * time.Microsecond, 500 * time.Microsecond,
	time.Millisecond, 2500 * time.Microsecond, 5 * time.Millisecond,
	10 * time.Millisecond, 25 * time.Millisecond, 50 * time.Millisecond,
	100 * time.Millisecond, 250 * time.Millisecond, 500 * time.Millisecond,
	time.Second, 2500 * time.Millisecond, 5 * time.Second, 10 * time.Second,
}

// A Series counts the finished requests of one command or one shard.
type Series struct {
	// Name is the command's.
	Name     string
	Requests uint64
	Errors   [numReasons]uint64
	// Seconds is the requests' total duration. As an integer of nanoseconds it
	// would overflow within days under deep pipelines.
	Seconds float64
	buckets [len(bounds) + 1]uint64
}

// Observe counts a request that took d.
func (s *Series) Observe(d time.Duration) {
	s.Requests++
	s.Seconds += float64(d) * 1e-9
	i := 0
	for i < len(bounds) && d > bounds[i] {
		i++
	}
	s.buckets[i]++
}

// Failed is the number of errors, whatever their reason.
func (s *Series) Failed() (n uint64) {
	for _, count := range s.Errors {
		n += count
	}
	return n
}

// Add adds other's counts to s.
func (s *Series) Add(other *Series) {
	s.Requests += other.Requests
	s.Seconds += other.Seconds
	for i, n := range other.Errors {
		s.Errors[i] += n
	}
	for i, n := range other.buckets {
		s.buckets[i] += n
	}
}

// Since returns what has been counted since s was earlier.
func (s *Series) Since(earlier *Series) *Series {
	step := *s
	step.Requests -= earlier.Requests
	step.Seconds -= earlier.Seconds
	for i, n := range earlier.Errors {
		step.Errors[i] -= n
	}
	for i, n := range earlier.buckets {
		step.buckets[i] -= n
	}
	return &step
}

// Quantile estimates a duration in seconds, as Prometheus would. It is 0 with no requests.
func (s *Series) Quantile(q float64) float64 {
	var total uint64
	for _, n := range s.buckets {
		total += n
	}
	rank, lower := q*float64(total), 0.0
	for i, bound := range bounds {
		n := float64(s.buckets[i])
		if rank <= n {
			return lower + (bound.Seconds()-lower)*rank/max(n, 1)
		}
		rank, lower = rank-n, bound.Seconds()
	}
	return lower
}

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
	Hits, Misses uint64
	Traffic      loop.Traffic
	Clients      int    // connected now
	Blocked      int    // of those, waiting in a blocking command
	Subscribers  int    // of those, with a subscription
	Tracking     int    // of those, with client-side caching
	Accepted     uint64 // ever connected
	Handovers    uint64 // of a client from one worker to another
	Dropped      [numDrops]uint64
}

// NewPool returns counters that are all zero.
func NewPool() *Pool {
	return &Pool{Commands: map[string]*Series{Unknown: {Name: Unknown}}, Shards: map[string]*Shard{}}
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
	p.Hits += other.Hits
	p.Misses += other.Misses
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
}

func addTraffic(sum *loop.Traffic, t loop.Traffic) {
	sum.Read += t.Read
	sum.Written += t.Written
}
