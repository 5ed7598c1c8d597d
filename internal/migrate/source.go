package migrate

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ringproxy/ringproxy/internal/pause"
	"github.com/ringproxy/ringproxy/internal/topology"
)

const (
	// A batch has between so many keys, and fewer whenever one has kept its shards busy for
	// longer than batchTime.
	minBatchKeys = 8
	maxBatchKeys = 1024
	batchTime    = 20 * time.Millisecond
	// idle is a wait that only a signal ends.
	idle = time.Hour
)

// A source is a shard that keys are leaving. Four goroutines work for it: check finds out
// whether clients' keys are still there, list finds the keys of groups, carry moves them, and
// stage prepares the huge ones. So a key that has moved never waits for one that has not.
type source struct {
	*Mover
	shard *topology.Shard
	index *index
	stuck stuckKeys
	huge  atomic.Pointer[hugeKey]
	// caughtUp closes hasCaughtUp.
	caughtUp    func()
	hasCaughtUp chan struct{}

	toCheck, toList, toStage queue
	// carry takes all the jobs that clients wait for, and then one batch of a large group or,
	// if there is none, of the sweep.
	urgent, large, swept queue

	// These are carry's own.
	batchKeys int
	// timeouts counts the moves of each key that have been too slow. Such a key goes by itself,
	// since a size is only an estimate.
	timeouts map[topology.Key]int
}

func (m *Mover) newSource(shard *topology.Shard) *source {
	s := &source{Mover: m, shard: shard, index: m.history.indexOf(shard), batchKeys: maxBatchKeys / 8, timeouts: map[topology.Key]int{}}
	s.toCheck.wake, s.toList.wake, s.toStage.wake, s.urgent.wake = pause.NewSignal(), pause.NewSignal(), pause.NewSignal(), pause.NewSignal()
	s.hasCaughtUp = make(chan struct{})
	s.caughtUp = sync.OnceFunc(func() { close(s.hasCaughtUp) })
	s.large.wake, s.swept.wake = s.urgent.wake, s.urgent.wake
	return s
}

func (s *source) newCarrier() *carrier {
	return &carrier{store: s.keeper.newStore(), keeper: s.keeper, layout: s.layout, permit: s.permit, used: &s.history.used, huge: &s.huge}
}

func (s *source) check(ctx context.Context) {
	c := s.newCarrier()
	defer c.store.Close()
	defer s.toCheck.close()
	for s.toCheck.wake.Wait(ctx, idle) {
		jobs := s.toCheck.takeAll()
		var here map[topology.Key]bool
		err := c.attempt(ctx, func(ctx context.Context) (err error) { here, err = s.present(ctx, c, jobs); return err })
		for _, j := range jobs {
			if err != nil {
				j.done(retiredOr(ctx, shardError(s.shard, err)))
			} else if j.keys = slices.DeleteFunc(j.keys, func(key topology.Key) bool { return !here[key] }); len(j.keys) == 0 {
				j.done(nil)
			} else {
				s.urgent.add(j)
			}
		}
	}
}

func retiredOr(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return topology.ErrRetired
	}
	return err
}

// present returns those of the jobs' keys that are on the source or on their way from it.
func (s *source) present(ctx context.Context, c *carrier, jobs []*job) (map[topology.Key]bool, error) {
	ctx, cancel := context.WithTimeout(ctx, s.layout.Config.Timeout)
	defer cancel()
	byDB, here := map[int][]string{}, map[topology.Key]bool{}
	for _, j := range jobs {
		for _, key := range j.keys {
			byDB[key.DB] = append(byDB[key.DB], key.Name)
		}
	}
	for _, db := range slices.Sorted(maps.Keys(byDB)) {
		if err := c.connect(ctx, s.shard); err != nil {
			return nil, err
		}
		present, token, err := c.store.Present(ctx, s.shard, db, byDB[db], sourceLock)
		if err != nil {
			return nil, err
		}
		for i, name := range byDB[db] {
			if present[i] || inFlight(token, name) {
				here[topology.Key{DB: db, Name: name}] = true
			}
		}
	}
	return here, nil
}

func (s *source) carry(ctx context.Context) {
	c := s.newCarrier()
	defer c.store.Close()
	defer func() { s.urgent.close(); s.large.close(); s.swept.close() }()
	finishing := context.WithoutCancel(ctx)
	for s.urgent.wake.Wait(ctx, idle) && s.turns.Acquire(ctx, 1) == nil {
		if jobs := s.urgent.takeAll(); jobs != nil {
			s.carryAll(finishing, c, jobs)
		}
		if j := s.large.takeOne(); j != nil {
			s.carrySome(finishing, c, j, &s.large)
		} else if j := s.swept.takeOne(); j != nil {
			s.carrySome(finishing, c, j, &s.swept)
		}
		s.turns.Release(1)
	}
}

// A leg is keys that go the same way.
type leg struct {
	to   *topology.Shard
	db   int
	keys []string
}

func (s *source) legs(keys []topology.Key) (legs []leg) {
	for _, key := range keys {
		to := destination(s.layout, key)
		i := slices.IndexFunc(legs, func(l leg) bool { return l.to == to && l.db == key.DB })
		if i < 0 {
			i, legs = len(legs), append(legs, leg{to: to, db: key.DB})
		}
		legs[i].keys = append(legs[i].keys, key.Name)
	}
	return legs
}

func compareKeys(a, b topology.Key) int { return cmp.Or(a.DB-b.DB, strings.Compare(a.Name, b.Name)) }

func (s *source) carryAll(ctx context.Context, c *carrier, jobs []*job) {
	var keys []topology.Key
	for _, j := range jobs {
		keys = append(keys, j.keys...)
	}
	slices.SortFunc(keys, compareKeys)
	failed := map[topology.Key]error{}
	for _, l := range s.legs(slices.Compact(keys)) {
		for len(l.keys) > 0 {
			n, err := s.carryBatch(ctx, c, l)
			if err != nil && n == 0 {
				n = len(l.keys)
			}
			for _, name := range l.keys[:n] {
				if err != nil {
					failed[topology.Key{DB: l.db, Name: name}] = err
				}
			}
			l.keys = l.keys[n:]
		}
	}
	for _, j := range jobs {
		var err error
		for i := 0; len(failed) > 0 && err == nil && i < len(j.keys); i++ {
			if err = failed[j.keys[i]]; errors.Is(err, errHuge) {
				s.handOver(j, j.keys[i])
				err = nil
			}
		}
		j.done(err)
	}
}

// carrySome moves one batch of a job, and puts any rest back.
func (s *source) carrySome(ctx context.Context, c *carrier, j *job, q *queue) {
	head := j.keys[:min(len(j.keys), maxBatchKeys)]
	legs := s.legs(head)
	n, err := s.carryBatch(ctx, c, legs[0])
	if errors.Is(err, errHuge) {
		s.handOver(j, topology.Key{DB: legs[0].db, Name: legs[0].keys[0]})
	} else if err != nil && (n == 0 || !j.goesOn) {
		j.done(err)
		return
	}
	at := 0
	for _, l := range legs { // the keys that are dealt with come first
		for _, name := range l.keys {
			head[at], at = topology.Key{DB: l.db, Name: name}, at+1
		}
	}
	if j.keys = j.keys[n:]; len(j.keys) == 0 {
		j.done(nil)
	} else {
		q.add(j)
	}
}

// carryBatch deals with a leg's first n keys. With an error, n is 1 if the first key cannot be
// moved, and 0 if the fault is not a key's.
func (s *source) carryBatch(ctx context.Context, c *carrier, l leg) (n int, err error) {
	keys := l.keys[:min(len(l.keys), s.batchKeys)]
	if at, err := s.stuck.firstResting(l.db, keys); at == 0 {
		return 1, err
	} else if at > 0 {
		keys = keys[:at]
	}
	keys, timeouts := s.isolateSlow(l.db, keys)
	for began := time.Now(); ; {
		m, err := c.carry(ctx, s.shard, l.to, l.db, keys, timeouts)
		wasTooSlow := s.noteTime(m, err)
		switch isSlow := m.busy > batchTime || errors.Is(err, ErrLockLost); {
		case isSlow && len(m.keys) > 1:
			s.batchKeys = max(len(m.keys)/2, minBatchKeys)
		case err == nil && m.carried == s.batchKeys:
			s.batchKeys = min(2*s.batchKeys, maxBatchKeys)
		}
		switch {
		case err == nil:
			s.keeper.Moved.Add(int64(m.carried))
			s.stuck.clear(l.db, m.keys)
			return len(m.keys), nil
		case errors.Is(err, errHuge):
			return 1, err
		case len(m.keys) == 1 && (errors.Is(err, ErrRefused) || wasTooSlow && timeouts > 0 || m.bytes > batchBytes && !errors.Is(err, topology.ErrUnsure)):
			return 1, s.noteStuck(topology.Key{DB: l.db, Name: keys[0]}, err, time.Since(began))
		case !errors.Is(err, ErrRefused):
			return 0, err
		}
		keys = keys[:len(m.keys)/2]
	}
}

// isolateSlow cuts a batch short before a key that has been too slow, or after it if it is the first.
func (s *source) isolateSlow(db int, keys []string) (batch []string, timeouts int) {
	for i := 0; len(s.timeouts) > 0 && i < len(keys); i++ {
		if n := s.timeouts[topology.Key{DB: db, Name: keys[i]}]; n > 0 && i == 0 {
			return keys[:1], n
		} else if n > 0 {
			return keys[:i], 0
		}
	}
	return keys, 0
}

// noteTime reports whether a move has run out of time while it carried its keys.
func (s *source) noteTime(m *move, err error) (wasTooSlow bool) {
	wasTooSlow = m.underWay && timedOut(err)
	for i := 0; i < len(m.keys) && (wasTooSlow || err == nil && m.timeouts > 0); i++ {
		if key := (topology.Key{DB: m.db, Name: m.keys[i]}); wasTooSlow {
			s.timeouts[key]++
		} else {
			delete(s.timeouts, key)
		}
	}
	return wasTooSlow
}
