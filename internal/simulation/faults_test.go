package simulation

import (
	"cmp"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/ringproxy/ringproxy/internal/migrate"
)

// A fault is given a shard and a proxy to choose from. It holds the world's mutex.
type fault struct {
	name string
	do   func(r *run, s *shard, n *node, random *rand.Rand)
}

func upTo(random *rand.Rand, most time.Duration) time.Duration {
	return 1 + time.Duration(random.Int64N(int64(most)))
}

func until(random *rand.Rand, most time.Duration) time.Time {
	return time.Now().Add(upTo(random, most))
}

// later runs under the world's mutex.
func (r *run) later(after time.Duration, do func()) {
	r.pending.Go(func() {
		time.Sleep(after)
		r.mu.Lock()
		defer r.mu.Unlock()
		do()
	})
}

var faults = []fault{
	{"restart", (*run).restart},
	{"restart of an emptied source", (*run).restartEmptied},
	{"failover", (*run).failOver},
	{"lag", func(_ *run, s *shard, _ *node, random *rand.Rand) { s.laggingUntil = until(random, 2*time.Second) }},
	{"pause of a shard", func(_ *run, s *shard, _ *node, random *rand.Rand) {
		if time.Now().After(s.pausedUntil) {
			s.pausedUntil = until(random, 4*time.Second)
		}
	}},
	{"eviction", (*run).evict},
	{"flush", (*run).flush},
	{"loss of the notes", func(_ *run, s *shard, _ *node, _ *rand.Rand) { clear(s.notes) }},
	{"stop of a proxy", func(_ *run, _ *shard, n *node, random *rand.Rand) { n.stoppedUntil = until(random, 8*time.Second) }},
	{"kill of a proxy", (*run).killProxy},
	{"cut from etcd", func(_ *run, _ *shard, n *node, random *rand.Rand) { n.cutOffUntil = until(random, 8*time.Second) }},
	{"outage of etcd", func(r *run, _ *shard, _ *node, random *rand.Rand) {
		r.etcd.restart(r.etcd.etcdData, upTo(random, 5*time.Second))
	}},
	{"restore of etcd", func(r *run, _ *shard, _ *node, random *rand.Rand) {
		r.etcd.restart(r.backups[random.IntN(len(r.backups))], upTo(random, time.Second))
	}},
}

func (r *run) strike(s *shard, n *node, random *rand.Rand) {
	if len(r.faults) > 0 {
		f := r.faults[random.IntN(len(r.faults))]
		r.note("FAULT: %s (%s, %s)", f.name, s.run, n.name)
		r.oracle.count(f.name)
		f.do(r, s, n, random)
		r.checkRecord()
	}
}

// checkRecord ends the checks of a run in which every shard and every proxy has lost the newest
// generation at once. Nothing is promised then.
func (r *run) checkRecord() {
	var known, newest int64
	for _, p := range r.proxies {
		if newest = max(newest, p.generation); !p.dead {
			known = max(known, p.generation)
		}
	}
	for _, s := range r.shards {
		known = max(known, generationIn(s.notes[migrate.RecordNote]))
	}
	if known < newest && !r.oracle.forgotten {
		r.oracle.forgotten = true
		r.oracle.count("runs that lost every copy of the record")
	}
}

// persist is what servers and their operators do now and then.
func (r *run) persist(s *shard, random *rand.Rand) {
	if s.replicate(); random.IntN(4) == 0 {
		s.dump = s.clone()
	}
	if random.IntN(6) == 0 {
		r.backups = append(r.backups, r.etcd.clone())
	}
}

// restart loads the last dump, or else all that the server had, as from an append-only file.
func (r *run) restart(s *shard, _ *node, random *rand.Rand) {
	old, loaded := s.server, s.dump
	if old.replica != nil && !old.follows {
		return // a failover is under way
	}
	if !r.isCache && random.IntN(3) == 0 {
		loaded = old.data
	}
	s.restart(loaded, r.isCache)
	s.downUntil = until(random, time.Second)
	if !r.isCache {
		s.loadingUntil = s.downUntil.Add(upTo(random, 2*time.Second))
	}
	if old.replica != nil {
		s.attachReplica()
	}
	r.oracle.rewound(s, old, false)
}

// restartEmptied brings a source's keys back behind the sweep, while another source holds up the end.
// Faults at random seldom meet so.
func (r *run) restartEmptied(_ *shard, n *node, random *rand.Rand) {
	var emptied, busy *shard
	for _, name := range shardNames {
		if s := r.shards[string(name)]; r.hasKeysToMove(s, s.data) {
			busy = s
		} else if r.hasKeysToMove(s, s.dump) {
			emptied = s
		}
	}
	if emptied != nil && busy != nil && time.Now().After(busy.pausedUntil) {
		busy.pausedUntil = time.Now().Add(3 * timeout)
		r.later(timeout/2, func() { r.restart(emptied, n, random); r.checkRecord() })
	}
}

// failOver promotes the replica, while the master goes on taking writes until the proxies hear of it.
func (r *run) failOver(s *shard, _ *node, random *rand.Rand) {
	old := s.server
	if !old.follows {
		return
	}
	old.follows = false
	rejoin := upTo(random, 2*time.Second)
	r.later(upTo(random, 2*time.Second), func() {
		s.start(old.replica.clone())
		r.note("%s takes over from %s", s.run, old.run)
		s.replica, s.dump = new(newData()), s.clone()
		r.oracle.rewound(s, old, true)
		r.checkRecord()
		r.later(rejoin, s.attachReplica)
	})
}

func sortedKeys(s *shard) []key {
	keys := slices.DeleteFunc(slices.Collect(maps.Keys(s.items)), isTrial)
	slices.SortFunc(keys, func(a, b key) int { return cmp.Or(a.DB-b.DB, strings.Compare(a.Name, b.Name)) })
	return keys
}

func (r *run) discard(s *shard, keys []key) {
	clear(s.staged)
	for _, k := range keys {
		if k.DB == migrate.LastDB { // it may be the lock
			for k, it := range s.items {
				r.oracle.mayBeInFlight(k, it.value)
			}
		}
	}
	for _, k := range keys {
		r.oracle.discarded(k, s.items[k])
		delete(s.items, k)
	}
}

func (r *run) evict(s *shard, _ *node, random *rand.Rand) {
	keys := sortedKeys(s)
	r.discard(s, slices.DeleteFunc(keys, func(key) bool { return random.IntN(4) > 0 }))
}

func (r *run) flush(s *shard, _ *node, _ *rand.Rand) {
	if r.discard(s, sortedKeys(s)); r.isCache {
		clear(s.notes)
	}
}

func (r *run) killProxy(_ *shard, n *node, random *rand.Rand) {
	if !n.dead {
		n.kill()
		r.later(upTo(random, 3*time.Second), func() { r.start(n) })
	}
}
