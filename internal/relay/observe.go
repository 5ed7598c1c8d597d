package relay

import (
	"time"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/hotkeys"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// maxRemembered is how much of a request its call keeps.
const maxRemembered = 256

// Remember keeps the start of a request, in case it turns out slow or its reply large.
func (call *Call) Remember(request []byte) {
	call.request = append(call.request, request[:min(len(request), maxRemembered)]...)
}

// Sample counts the n keys of a request for which the worker's sketch was due.
func (c *Client) Sample(db, n int, key func(i int) []byte) {
	c.worker.Hot.Sample(c.worker.Loop.Now(), n, func(i int) hotkeys.Key {
		name := key(i)
		return hotkeys.Key{DB: db, Name: name, Shard: c.Layout.Shards[c.Layout.Locate(db, name)].Name}
	})
}

// noteLarge is for a finished call.
func (call *Call) noteLarge(size int) {
	w := call.client.worker
	if w.Hot != nil && len(call.request) > 0 && w.Hot.Notable(w.Loop.Now(), size) {
		db, key := call.client.Session.KeyOf(call.request)
		w.Hot.NoteReply(w.Loop.Now(), call.series.Name, hotkeys.Key{DB: db, Name: key, Shard: nameOf(w.answering)}, size)
	}
}

func nameOf(shard *topology.Shard) string {
	if shard == nil {
		return ""
	}
	return shard.Name
}

// observeBy takes up the settings of the worker's layout.
func (w *Worker) observeBy(cfg *config.Pool) {
	if cfg.HotKeys == config.Off {
		w.Hot = nil
	} else if w.Hot == nil {
		w.Hot = new(hotkeys.Sketch)
	}
	w.Slow.configure(cfg.Slowlog)
}

// HotKeys adds up the workers' sketches.
func (p *Pool) HotKeys(hide bool) *hotkeys.Summary {
	sum := hotkeys.NewSummary(hide)
	for _, w := range p.workers {
		w.Loop.Call(func() {
			if w.Hot != nil {
				sum.Add(w.Hot, w.Loop.Now())
			}
		})
	}
	return sum
}

// A Slow is a request that took long, from when it was read until its reply was next in line.
type Slow struct {
	ID         int64
	At         time.Time
	Took       time.Duration
	Request    []byte // as remembered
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
		Request: append(e.Request[:0], call.request...), Shard: nameOf(call.shard), Addr: c.Addr, Name: c.Name,
	}
}
