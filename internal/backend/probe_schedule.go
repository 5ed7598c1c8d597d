package backend

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/ringproxy/ringproxy/internal/abilities"
	"github.com/ringproxy/ringproxy/internal/pause"
	"github.com/ringproxy/ringproxy/internal/topology"
)

const (
	// probeInterval is the pause between probes of a shard that is up.
	probeInterval = time.Second
	// The pause between probes of a shard that is down doubles between these.
	minBackoff = 20 * time.Millisecond
	maxBackoff = 500 * time.Millisecond
)

// Monitor probes a shard until ctx ends, and logs each change of its state. It
// calls probed after the first probe of a known address.
func Monitor(ctx context.Context, s *topology.Shard, probe abilities.Probe, timeout func() time.Duration, log *slog.Logger, probed func()) {
	defer probe.Close()
	probed = sync.OnceFunc(probed)
	defer probed()
	report := stateLog{log: log.With("shard", s.Name), shard: s}
	backoff := minBackoff
	for {
		moves, address := s.Moves(), s.Target().Address
		err := check(ctx, s, moves, probe, timeout(), &report)
		if ctx.Err() != nil {
			return
		}
		if moves != s.Moves() {
			continue
		}
		if s.Probed(err); address != "" {
			report.note(err)
			probed()
		}
		interval := pause.Beat(probeInterval)
		if err == nil {
			backoff = minBackoff
		} else {
			interval, backoff = backoff/2+rand.N(backoff/2), min(2*backoff, maxBackoff)
		}
		if !rest(ctx, s, interval, &report) {
			return
		}
	}
}

// check gives up on a server that the shard has moved away from. It logs an outage that a worker finds
// meanwhile, which may be over when the probe is answered.
func check(ctx context.Context, s *topology.Shard, moves uint32, probe abilities.Probe, timeout time.Duration, report *stateLog) error {
	var watching sync.WaitGroup
	defer watching.Wait() // or it could take a later signal
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	watching.Go(func() {
		for ctx.Err() == nil && moves == s.Moves() {
			select {
			case <-ctx.Done():
			case <-s.Moved():
			case <-s.Failed():
				report.noteFailure()
			}
		}
		cancel()
	})
	return probe.Check(ctx, timeout)
}

// rest waits for the next probe, which comes early if a worker finds the shard
// down. It reports false if ctx ends.
func rest(ctx context.Context, s *topology.Shard, interval time.Duration, report *stateLog) bool {
	timer := time.NewTimer(interval)
	defer timer.Stop()
	for {
		select {
		case <-ctx.Done():
			return false
		case <-timer.C:
			return true
		case <-s.Moved():
			return true
		case <-s.Failed():
			report.noteFailure()
			timer.Reset(minBackoff)
		}
	}
}

// A stateLog writes one line for each change between up and down.
type stateLog struct {
	log       *slog.Logger
	shard     *topology.Shard
	known, up bool
}

func (l *stateLog) noteFailure() {
	if err := l.shard.Down(); err != nil {
		l.note(err)
	}
}

func (l *stateLog) note(err error) {
	if l.known && l.up == (err == nil) {
		return
	}
	if l.known, l.up = true, err == nil; l.up {
		l.log.Info("shard is up", "addr", l.shard.Target().Address)
	} else {
		l.log.Warn("shard is down", "addr", l.shard.Target().Address, "error", err)
	}
}
