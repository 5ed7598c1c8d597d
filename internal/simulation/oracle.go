package simulation

import (
	"fmt"
	"strings"
	"time"

	"github.com/ringproxy/ringproxy/internal/migrate"
)

// A fact is the last write that a server has run on a key, whether or not its client heard of it.
type fact struct {
	value string // empty once it is deleted
	at    time.Time
	shard *shard // that ran it; nil for a flush of all
	// waived says that the write has been lost, or set aside, in a way that the docs allow.
	waived bool
	// isRelic says that its owner has lost it, and only a restart has brought it back on a source.
	isRelic bool
	// ghost is an older value that may arrive yet: its source lost it, and its lock, in flight.
	ghost  string
	readAt time.Time // by a move
}

// An oracle knows what each read must give.
type oracle struct {
	*world
	facts    map[key]*fact
	version  int
	failures []string
	// hasSentinels says that proxies are told of replicas, and need not have seen them.
	hasSentinels bool
	// hasNoPlan says that migrate_from has gone, so that nothing would fetch a relic.
	hasNoPlan bool

	// onMoved is called when a proxy says that every key has moved.
	onMoved func()

	forgotten bool // see checkRecord
	rewinds   int  // restarts and failovers
	returned  bool // a deleted key has been served again
	reported  bool // a proxy has warned of that
	counts    map[string]int
}

func (o *oracle) count(what string) {
	if o.counts == nil {
		o.counts = map[string]int{}
	}
	o.counts[what]++
}

func (o *oracle) fail(format string, args ...any) {
	o.note("FAILURE: "+format, args...)
	if !o.forgotten {
		o.failures = append(o.failures, fmt.Sprintf(format, args...))
	}
}

func (o *oracle) fact(k key) *fact {
	if o.facts[k] == nil {
		o.facts[k] = &fact{}
	}
	return o.facts[k]
}

// write runs a client's write, or its delete, on a shard.
func (o *oracle) write(s *shard, k key, deletes bool) {
	f := o.fact(k)
	if f.value, f.at, f.shard, f.waived, f.isRelic = "", time.Now(), s, false, false; deletes {
		delete(s.items, k)
	} else {
		o.version++
		f.value = fmt.Sprint("v", o.version)
		s.put(k, item{value: f.value})
	}
	o.note("a client sets %v=%s on %s", k, f.value, s.run)
}

// read checks what a client gets from a shard.
func (o *oracle) read(s *shard, k key) {
	it, _ := s.get(k)
	switch f := o.fact(k); {
	case it.value == f.value:
		o.count("reads checked")
	case f.waived || it.value != "" && it.value == f.ghost:
		o.count("reads waived")
	case f.value == "" && o.rewinds > 0:
		o.count("deleted keys back")
		o.note("the deleted %v is back", k)
		o.returned, f.waived = true, true
	default:
		o.fail("%v is %q on %s, and should be %q", k, it.value, s.run, f.value)
		f.waived = true
	}
}

func (o *oracle) isHeld(k key) bool {
	for _, s := range o.shards {
		if it, ok := s.get(k); ok && it.value == o.fact(k).value {
			return true
		}
	}
	return false
}

// rewound says that a shard has come back with other data than it had. One Redis would lose the
// writes that it alone had, too. But a failover must not lose what a move has deleted elsewhere.
func (o *oracle) rewound(s *shard, old *server, isFailover bool) {
	o.rewinds++
	for k, f := range o.facts {
		had, _ := old.get(k)
		has, _ := s.get(k)
		switch {
		case f.value == "":
			f.waived = f.waived || has.value != "" && had.value == "" && (f.shard == s || f.shard == nil)
		case had.value == f.value && !o.isHeld(k):
			f.waived = f.waived || !isFailover || !had.moved
		case had.value == f.value && has.value != f.value:
			f.isRelic = had.moved && !isFailover
			f.waived = f.waived || f.isRelic && o.hasNoPlan
		}
		o.mayBeInFlight(k, had.value)
	}
}

// planDropped says that migrate_from has gone, in a reload that began at some time. A relic is then
// lost, if its source could not be asked.
func (o *oracle) planDropped(began time.Time) {
	o.hasNoPlan = true
	for _, s := range o.shards {
		for k, f := range o.facts {
			if it, _ := s.get(k); f.isRelic && it.value == f.value && (began.Before(s.loadingUntil) || began.Before(s.pausedUntil)) {
				f.waived = true
			}
		}
	}
}

func (o *oracle) mayBeInFlight(k key, value string) {
	if f := o.fact(k); value != "" && time.Since(f.readAt) < lockTime {
		f.ghost = value
	}
}

// discarded says that a shard has evicted a key, or has been flushed.
func (o *oracle) discarded(k key, it item) {
	if f := o.fact(k); it.value == f.value {
		f.waived = true
	}
}

// deletedByMove waives a write whose target has died between its answer and the delete, or whose
// mover could not have known of the replica that is being promoted.
func (o *oracle) deletedByMove(k key, deleted item, p *process, target *server) {
	if target == nil {
		return
	}
	if it, ok := target.get(k); ok && it.value == deleted.value {
		it.moved = true
		target.items[k] = it
	}
	if target.crashed && !o.isHeld(k) || target.replica != nil && !target.follows && !o.hasSentinels && !p.sawReplica[target] {
		o.fact(k).waived = true
	}
}

// setAside is told of each write that a move makes.
func (o *oracle) setAside(name, value string) {
	c, ok := migrate.ParseConflict(name)
	if !ok {
		return
	}
	o.count("copies set aside")
	if o.rewinds == 0 {
		o.fail("%v=%s is set aside, though no shard has gone back", c.Key, value)
	}
	if f := o.fact(c.Key); f.value == value && !f.waived {
		o.count("newest copies set aside")
		f.waived = true
	}
}

// Write takes the proxies' logs.
func (o *oracle) Write(line []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.reported = o.reported || strings.Contains(string(line), "may be back")
	o.note("%s", strings.TrimSpace(string(line)))
	if o.onMoved != nil && strings.Contains(string(line), "every key has moved") {
		o.onMoved()
	}
	return len(line), nil
}
