package relay

import (
	"time"

	"github.com/ringproxy/ringproxy/config"
)

// A Slow is a request that took long, from when it was read until its reply was next in line.
type Slow struct {
	ID         int64
	At         time.Time
	Took       time.Duration
	Request    []byte // its head
	Shard      string // the last to answer it, if any did
	Addr, Name string // the client's
}

// A SlowLog is one worker's latest slow requests. Adding one allocates nothing once it
// is full, since an overloaded proxy adds every request.
type SlowLog struct {
	config.Slowlog
	// Entries are in no order.
	Entries []Slow
	next    int
}

func (l *SlowLog) configure(cfg config.Slowlog) {
	if l.Length != cfg.Length {
		l.Reset()
	}
	l.Slowlog = cfg
}

// Reset empties it.
func (l *SlowLog) Reset() { l.Entries, l.next = nil, 0 }

func (c *Client) logSlow(call *Call) {
	w := c.worker
	l := &w.Slow
	if len(l.Entries) < l.Length {
		l.Entries = append(l.Entries, Slow{})
	}
	e := &l.Entries[l.next]
	l.next = (l.next + 1) % l.Length
	*e = Slow{
		ID: w.pool.slowCount.Add(1) - 1, At: w.Loop.Time(), Took: w.Loop.Now() - call.arrived,
		Request: append(e.Request[:0], call.head()...), Shard: nameOf(call.shard), Addr: c.Addr, Name: c.Name,
	}
}
