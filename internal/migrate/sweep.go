package migrate

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/ringproxy/ringproxy/internal/pause"
	"github.com/ringproxy/ringproxy/internal/topology"
)

const (
	sweepRetry  = time.Second
	logInterval = 10 * time.Second
	// shardsAtOnce lets one shard's scan overlap another's move.
	shardsAtOnce = 4
	// batchesAtOnce lets a shard's scan overlap its own.
	batchesAtOnce = 2
	// tidyRate is the least for Tidy, which a reload may be waiting for.
	tidyRate = 20_000
	// maxScanned keeps progress showing where few keys move.
	maxScanned = 10_000
)

type sweep struct {
	*Mover
	meter      *Meter
	log        *slog.Logger
	generation int64
	rate       int // keys a second
	scanning   *semaphore.Weighted

	mu                 sync.Mutex
	progress           Progress
	tallies            map[*source]*tally
	began, logged, due time.Time
}

// A tally is one shard's keys: all of them, those dealt with, and those of them that moved.
type tally struct {
	total, scanned, moved int64
	listed                int64 // see moveListed
	problem               string
}

// Sweep moves every key that clients have not asked for, and returns nil once that is proved:
// each source has had a pass that found nothing, and is still the process that had it. It waits
// out any problem.
func (m *Mover) Sweep(ctx context.Context, meter *Meter, log *slog.Logger) error {
	s := m.newSweep(meter, log)
	for _, shard := range m.layout.Sources() {
		s.count(ctx, m.sources[shard.Name])
	}
	for shards := m.layout.Sources(); len(shards) > 0; {
		if err := s.emptyAll(ctx, shards); err != nil {
			return err
		}
		shards = s.unproved(m.keeper.Look(ctx, m.layout.Sources(), m.layout.Config.Timeout))
	}
	s.update(func(*Progress) {
		for _, t := range s.tallies {
			t.total = t.scanned
		}
	})
	return ctx.Err()
}

// Relapsed returns the sources that have been seen to come back after their last pass.
func (m *Mover) Relapsed(seen []Sighting) []*topology.Shard {
	return m.unproved(slices.DeleteFunc(slices.Clone(seen), func(s Sighting) bool { return s.Run == "" }))
}

// Tidy is Sweep of just some sources.
func (m *Mover) Tidy(ctx context.Context, sources []*topology.Shard, log *slog.Logger) error {
	s := m.newSweep(new(Meter), log)
	s.rate = max(s.rate, tidyRate)
	return s.emptyAll(ctx, sources)
}

// Recall moves again the keys that clients have used, from any source that has come back with
// older data. It precedes a rollback, which would serve those that have been deleted since.
func (m *Mover) Recall(ctx context.Context) error {
	m.keeper.Look(ctx, m.layout.Sources(), m.layout.Config.Timeout)
	restarted := m.keeper.Record().Restarted()
	keys := slices.DeleteFunc(m.history.used.list(), func(key topology.Key) bool {
		from, _ := m.layout.Route(key.DB, key.Bytes())
		return !slices.Contains(restarted, from.Name)
	})
	slices.SortFunc(keys, compareKeys)
	for some := range slices.Chunk(keys, maxBatchKeys) {
		done := make(chan error, 1)
		m.Move(topology.Need{Keys: some}, func(err error) { done <- err })
		if err := errors.Join(<-done, ctx.Err()); err != nil {
			return err
		}
	}
	return nil
}

func (m *Mover) newSweep(meter *Meter, log *slog.Logger) *sweep {
	s := &sweep{
		Mover: m, meter: meter, log: log, generation: m.keeper.Record().Generation, scanning: semaphore.NewWeighted(shardsAtOnce),
		rate: m.layout.Config.MigrateFrom.KeysPerSecond, tallies: map[*source]*tally{}, began: time.Now(), logged: time.Now(),
	}
	for _, src := range m.sources {
		s.tallies[src] = new(tally)
	}
	return s
}

// unproved returns the sources that were not seen to be in the run of their last empty pass.
func (m *Mover) unproved(seen []Sighting) (shards []*topology.Shard) {
	emptied := m.keeper.Record().Emptied
	for _, sighting := range seen {
		if src := m.sources[sighting.Shard.Name]; src != nil && (sighting.Run == "" || sighting.Run != emptied[src.shard.Name].Run) {
			shards = append(shards, src.shard)
		}
	}
	return shards
}

// count is only for the estimates, so it gives up at once.
func (s *sweep) count(ctx context.Context, src *source) {
	_ = s.onEach(ctx, []*topology.Shard{src.shard}, func(store Store, shard *topology.Shard) error {
		databases, err := store.Databases(ctx, shard)
		s.update(func(*Progress) {
			for _, keys := range databases {
				s.tallies[src].total += keys
			}
		})
		return err
	})
}

func (s *sweep) emptyAll(ctx context.Context, shards []*topology.Shard) error {
	errs := make([]error, len(shards))
	var working sync.WaitGroup
	for i, shard := range shards {
		working.Go(func() { errs[i] = s.empty(ctx, s.sources[shard.Name]) })
	}
	working.Wait()
	if s.keeper.Record().Generation != s.generation {
		return topology.ErrRetired
	}
	return errors.Join(errs...)
}

// empty makes passes over a source until one finds nothing.
func (s *sweep) empty(ctx context.Context, src *source) error {
	store := s.keeper.newStore()
	defer store.Close()
	s.moveListed(ctx, src)
	for passes := 1; ; passes++ {
		run, found, err := s.pass(ctx, store, src)
		if err == nil && found == 0 {
			s.keeper.emptied(s.generation, src.shard, run)
			src.stuck.reset()
			s.note(src, nil)
			return nil
		}
		if err == nil {
			err = s.outwaitStuck(ctx, src)
		}
		if ctx.Err() != nil || errors.Is(err, topology.ErrRetired) {
			return errors.Join(err, ctx.Err())
		}
		if err != nil {
			s.note(src, err)
		}
		if err != nil || passes > 2 { // or else something keeps putting keys there
			pause.For(ctx, sweepRetry)
		}
	}
}

// outwaitStuck tries a source's stuck keys, with no more scans, until none is left.
func (s *sweep) outwaitStuck(ctx context.Context, src *source) error {
	for keys, _ := src.stuck.list(); len(keys) > 0; keys, _ = src.stuck.list() {
		if s.note(src, nil); !pause.For(ctx, stuckRest) {
			return ctx.Err()
		}
		done := make(chan error, 1)
		src.swept.add(&job{keys: keys, goesOn: true, done: func(err error) { done <- err }})
		if err := <-done; err != nil {
			return err
		}
	}
	return nil
}

// note says why a source's sweep is paused, or that it is not.
func (s *sweep) note(src *source, err error) {
	s.update(func(*Progress) {
		t := s.tallies[src]
		switch {
		case err != nil && t.problem == "":
			s.log.Warn("the sweep is paused", "shard", src.shard.Name, "error", err)
		case err == nil && t.problem != "":
			s.log.Info("the sweep goes on", "shard", src.shard.Name)
		}
		if t.problem = ""; err != nil {
			t.problem = err.Error()
		}
	})
}

// reserve takes some keys' share of the rate, and returns how long they must wait for that.
func (s *sweep) reserve(keys int) time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	if time.Since(s.due) > 100*time.Millisecond {
		s.due = time.Now() // time spent otherwise earns no burst
	}
	wait := time.Until(s.due)
	s.due = s.due.Add(time.Duration(keys) * time.Second / time.Duration(s.rate))
	return wait
}
