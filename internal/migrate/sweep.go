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
	// maxScanned keeps progress showing where few keys move.
	maxScanned = 10_000
)

type sweep struct {
	*Mover
	meter *Meter
	log   *slog.Logger

	mu                 sync.Mutex
	progress           Progress
	problems           map[*topology.Shard]string
	tallies            map[*topology.Shard]*tally
	began, logged, due time.Time
}

// A tally is one shard's keys: all of them, those dealt with, and those of them that moved.
type tally struct{ total, scanned, moved int64 }

// A batch is keys to move, out of so many scanned.
type batch struct {
	keys    []topology.Key
	scanned int64
}

// Sweep moves every key that clients have not asked for, and returns nil when none is
// left. One scan of each shard is enough, since nothing writes such a key any more. It
// waits out any problem.
func (m *Mover) Sweep(ctx context.Context, meter *Meter, log *slog.Logger) error {
	s := &sweep{Mover: m, meter: meter, log: log, problems: map[*topology.Shard]string{}, began: time.Now(), logged: time.Now()}
	s.tallies = map[*topology.Shard]*tally{}
	for _, shard := range m.layout.Sources() {
		s.tallies[shard] = new(tally)
	}
	if err := s.eachSource(ctx, s.count); err != nil {
		return err
	}
	if err := s.eachSource(ctx, s.scan); err != nil {
		return err
	}
	s.update(func(*Progress) {
		for _, t := range s.tallies {
			t.total = t.scanned
		}
	})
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
	s.update(func(*Progress) { s.tallies[shard].total = n })
	return err
}

// scan lists the next batch while the last is moving.
func (s *sweep) scan(ctx context.Context, store Store, shard *topology.Shard) error {
	var group errgroup.Group
	batches := make(chan batch, 1)
	for range batchesAtOnce {
		group.Go(func() (err error) {
			for b := range batches {
				if err == nil {
					err = s.moveBatch(ctx, shard, b)
				}
			}
			return err
		})
	}
	size := min(sweepKeys, max(1, s.layout.Config.MigrateFrom.KeysPerSecond/10))
	var next batch
	err := store.Scan(ctx, shard, func(db int, names []string) error {
		for _, name := range names {
			if next.scanned++; s.layout.Leaves(shard, db, []byte(name)) {
				next.keys = append(next.keys, topology.Key{DB: db, Name: name})
			}
			if len(next.keys) == size || next.scanned == maxScanned {
				batches <- next
				next = batch{}
			}
		}
		return ctx.Err()
	})
	if err == nil {
		batches <- next
	}
	close(batches)
	if err = errors.Join(err, group.Wait()); err != nil {
		s.update(func(*Progress) { s.tallies[shard].scanned, s.tallies[shard].moved = 0, 0 })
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

func (s *sweep) moveBatch(ctx context.Context, shard *topology.Shard, b batch) error {
	pause.For(ctx, s.reserve(time.Duration(len(b.keys))*time.Second/time.Duration(s.layout.Config.MigrateFrom.KeysPerSecond)))
	return s.persist(ctx, shard, func() error {
		done := make(chan error, 1)
		s.Move(b.keys, func(err error) { done <- err })
		err := <-done
		if err == nil {
			s.update(func(p *Progress) {
				p.Moved += int64(len(b.keys))
				s.tallies[shard].moved += int64(len(b.keys))
				s.tallies[shard].scanned += b.scanned
			})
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
