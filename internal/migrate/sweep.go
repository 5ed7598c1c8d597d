package migrate

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ringproxy/ringproxy/internal/pause"
	"github.com/ringproxy/ringproxy/internal/topology"
)

const (
	sweepRetry  = time.Second
	logInterval = 10 * time.Second
	// shardsAtOnce lets one shard's scan overlap another's move.
	shardsAtOnce = 4
	// A client's key waits behind the sweep's, so batches are small. Several are queued
	// for each shard, so that none sits out a turn of the mover.
	sweepKeys     = batchKeys / 2
	batchesAtOnce = 4
)

// Progress is how far a sweep has come.
type Progress struct {
	// Scanned and Total count the keys on the earlier shards, moving or not.
	Scanned       int64   `json:"keys_scanned"`
	Total         int64   `json:"keys_total"`
	Moved         int64   `json:"keys_moved"`
	KeysPerSecond float64 `json:"keys_per_second"`
	SecondsLeft   float64 `json:"seconds_left"`
	// Problem says why it is paused, if it is.
	Problem string `json:"problem,omitempty"`
}

// A Meter is the latest Progress. Any goroutine may use it.
type Meter struct {
	mu       sync.Mutex
	progress Progress
}

// Read returns the latest.
func (m *Meter) Read() Progress {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.progress
}

// Set replaces it.
func (m *Meter) Set(p Progress) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.progress = p
}

type sweep struct {
	*Mover
	meter *Meter
	log   *slog.Logger

	mu                 sync.Mutex
	progress           Progress
	problems           map[*topology.Shard]string
	began, logged, due time.Time
}

// Sweep moves every key that clients have not asked for, and returns nil when none is
// left. One scan of each shard is enough, since nothing writes such a key any more. It
// waits out any problem.
func (m *Mover) Sweep(ctx context.Context, meter *Meter, log *slog.Logger) error {
	s := &sweep{Mover: m, meter: meter, log: log, problems: map[*topology.Shard]string{}, began: time.Now(), logged: time.Now()}
	if err := s.eachSource(ctx, s.count); err != nil {
		return err
	}
	if err := s.eachSource(ctx, s.scan); err != nil {
		return err
	}
	s.update(func(p *Progress) { p.Total = p.Scanned })
	return nil
}

func (s *sweep) eachSource(ctx context.Context, work func(context.Context, Store, *topology.Shard) error) error {
	var group errgroup.Group
	group.SetLimit(shardsAtOnce)
	for _, shard := range s.layout.Sources() {
		group.Go(func() error {
			store := s.newStore()
			defer store.Close()
			return s.persist(ctx, shard, func() error { return work(ctx, store, shard) })
		})
	}
	return group.Wait()
}

func (s *sweep) count(ctx context.Context, store Store, shard *topology.Shard) error {
	n, err := store.Count(ctx, shard)
	s.update(func(p *Progress) { p.Total += n })
	return err
}

// scan lists the next batch while the last is moving.
func (s *sweep) scan(ctx context.Context, store Store, shard *topology.Shard) error {
	var group errgroup.Group
	batches := make(chan []topology.Key, 1)
	for range batchesAtOnce {
		group.Go(func() (err error) {
			for keys := range batches {
				if err == nil {
					err = s.moveBatch(ctx, shard, keys)
				}
			}
			return err
		})
	}
	size := min(sweepKeys, max(1, s.layout.Config.MigrateFrom.KeysPerSecond/10))
	var scanned int64
	var batch []topology.Key
	err := store.Scan(ctx, shard, func(db int, names []string) error {
		for _, name := range names {
			if s.layout.Leaves(shard, db, []byte(name)) {
				batch = append(batch, topology.Key{DB: db, Name: name})
			}
			if len(batch) == size {
				batches <- batch
				batch = nil
			}
		}
		scanned += int64(len(names))
		s.update(func(p *Progress) { p.Scanned += int64(len(names)) })
		return ctx.Err()
	})
	if err == nil && batch != nil {
		batches <- batch
	}
	close(batches)
	if err = errors.Join(err, group.Wait()); err != nil {
		s.update(func(p *Progress) { p.Scanned -= scanned })
	}
	return err
}

// persist tries until work succeeds or the sweep must end.
func (s *sweep) persist(ctx context.Context, shard *topology.Shard, work func() error) error {
	for {
		err := work()
		if ctx.Err() != nil || errors.Is(err, topology.ErrRetired) {
			return errors.Join(err, ctx.Err())
		}
		s.update(func(*Progress) {
			_, was := s.problems[shard]
			if delete(s.problems, shard); err != nil {
				s.problems[shard] = topology.Cause(err)
			}
			if err != nil && !was {
				s.log.Warn("the sweep is paused", "shard", shard.Name, "error", err)
			} else if err == nil && was {
				s.log.Info("the sweep goes on", "shard", shard.Name)
			}
		})
		if err == nil {
			return nil
		}
		pause.For(ctx, sweepRetry)
	}
}

func (s *sweep) moveBatch(ctx context.Context, shard *topology.Shard, keys []topology.Key) error {
	pause.For(ctx, s.reserve(time.Duration(len(keys))*time.Second/time.Duration(s.layout.Config.MigrateFrom.KeysPerSecond)))
	return s.persist(ctx, shard, func() error {
		done := make(chan error, 1)
		s.Move(keys, func(err error) { done <- err })
		err := <-done
		if err == nil {
			s.update(func(p *Progress) { p.Moved += int64(len(keys)) })
		}
		return err
	})
}

// reserve takes a batch's share of the rate, and returns how long it must wait for that.
func (s *sweep) reserve(share time.Duration) time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	if time.Since(s.due) > 100*time.Millisecond {
		s.due = time.Now() // time spent otherwise earns no burst
	}
	wait := time.Until(s.due)
	s.due = s.due.Add(share)
	return wait
}

func (s *sweep) update(change func(*Progress)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	p, elapsed := &s.progress, time.Since(s.began).Seconds()
	change(p)
	p.Total, p.Problem = max(p.Total, p.Scanned), ""
	for _, problem := range s.problems {
		p.Problem = max(p.Problem, problem)
	}
	p.KeysPerSecond = float64(p.Moved) / max(elapsed, 1e-3)
	if p.Scanned > 0 {
		p.SecondsLeft = elapsed * float64(p.Total-p.Scanned) / float64(p.Scanned)
	}
	s.meter.Set(*p)
	if time.Since(s.logged) >= logInterval {
		s.logged = time.Now()
		s.log.Info("keys are moving", "scanned", p.Scanned, "of", p.Total, "moved", p.Moved,
			"per_second", int(p.KeysPerSecond), "seconds_left", int(p.SecondsLeft))
	}
}
