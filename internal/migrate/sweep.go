package migrate

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/ringproxy/ringproxy/internal/topology"
)

const (
	sweepRetry  = time.Second
	logInterval = 10 * time.Second
	// fleetRest after each batch lets other proxies take the lock.
	fleetRest = 2 * lockRetry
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
	scanner Store
	meter   *Meter
	log     *slog.Logger
	Progress
	began, logged, due time.Time
}

// Sweep moves every key that clients have not asked for, and returns nil when none is
// left. One scan of each shard is enough, since nothing writes such a key any more. It
// waits out any problem, and closes the scanner.
func (m *Mover) Sweep(ctx context.Context, scanner Store, meter *Meter, log *slog.Logger) error {
	defer scanner.Close()
	s := &sweep{Mover: m, scanner: scanner, meter: meter, log: log, began: time.Now(), logged: time.Now()}
	for _, shard := range m.layout.Sources() {
		if err := s.persist(ctx, func() error {
			n, err := scanner.Count(ctx, shard)
			s.Total += n
			return err
		}); err != nil {
			return err
		}
	}
	for _, shard := range m.layout.Sources() {
		before := s.Scanned
		if err := s.persist(ctx, func() error {
			s.Scanned = before
			return scanner.Scan(ctx, shard, func(db int, keys []string) error { return s.page(ctx, shard, db, keys) })
		}); err != nil {
			return err
		}
	}
	s.Total = s.Scanned
	s.report()
	return nil
}

// persist tries until work succeeds or the sweep must end.
func (s *sweep) persist(ctx context.Context, work func() error) error {
	for {
		err := work()
		if err == nil && s.Problem != "" {
			s.Problem = ""
			s.log.Info("the sweep goes on")
		}
		if err == nil || ctx.Err() != nil || errors.Is(err, topology.ErrRetired) {
			return errors.Join(err, ctx.Err())
		}
		if s.Problem == "" {
			s.log.Warn("the sweep is paused", "error", err)
		}
		s.Problem = topology.Cause(err)
		s.report()
		rest(ctx, sweepRetry)
	}
}

func rest(ctx context.Context, d time.Duration) {
	if d > 0 {
		select {
		case <-ctx.Done():
		case <-time.After(d):
		}
	}
}

func (s *sweep) page(ctx context.Context, shard *topology.Shard, db int, names []string) error {
	rate := s.layout.Config.MigrateFrom.KeysPerSecond
	size := min(batchKeys, max(1, rate/10))
	var keys []topology.Key
	for i, name := range names {
		if from, to := s.layout.Route(db, []byte(name)); from == shard && to != shard {
			keys = append(keys, topology.Key{DB: db, Name: name})
		}
		if s.Scanned++; len(keys) < size && (i < len(names)-1 || len(keys) == 0) {
			continue
		}
		if err := s.persist(ctx, func() error {
			done := make(chan error, 1)
			s.Move(keys, func(err error) { done <- err })
			return <-done
		}); err != nil {
			return err
		}
		s.Moved += int64(len(keys))
		s.report()
		if s.due = s.due.Add(time.Duration(len(keys)) * time.Second / time.Duration(rate)); time.Since(s.due) > 100*time.Millisecond {
			s.due = time.Now() // time spent otherwise earns no burst
		}
		if rest(ctx, time.Until(s.due)); s.permit != nil {
			rest(ctx, fleetRest)
		}
		keys = nil
	}
	s.report()
	return ctx.Err()
}

func (s *sweep) report() {
	elapsed := time.Since(s.began).Seconds()
	s.Total = max(s.Total, s.Scanned)
	s.KeysPerSecond, s.SecondsLeft = float64(s.Moved)/max(elapsed, 1e-3), elapsed*float64(s.Total-s.Scanned)/float64(max(s.Scanned, 1))
	s.meter.Set(s.Progress)
	if time.Since(s.logged) >= logInterval {
		s.logged = time.Now()
		s.log.Info("keys are moving", "scanned", s.Scanned, "of", s.Total, "moved", s.Moved,
			"per_second", int(s.KeysPerSecond), "seconds_left", int(s.SecondsLeft))
	}
}
