package topology

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/ringproxy/ringproxy/internal/pause"
)

const (
	// probeInterval is the pause between probes of a shard that is up.
	probeInterval = time.Second
	// The pause between probes of a shard that is down doubles between these.
	minBackoff = 20 * time.Millisecond
	maxBackoff = 500 * time.Millisecond
)

// A Probe asks one shard whether it answers. It is used by one goroutine.
type Probe interface {
	// Check returns nil if the shard can serve. It gives up when ctx ends.
	Check(ctx context.Context) error
	Close()
}

// Watch probes the shard until ctx ends, and logs each change of its state. It
// calls settled after the first probe of a known address.
func (s *Shard) Watch(ctx context.Context, probe Probe, timeout func() time.Duration, log *slog.Logger, settled func()) {
	defer probe.Close()
	settled = sync.OnceFunc(settled)
	defer settled()
	report := stateLog{log: log.With("shard", s.Name), shard: s}
	backoff := minBackoff
	for {
		address := s.Target().Address
		err := s.check(ctx, probe, timeout())
		if ctx.Err() != nil {
			return
		}
		if address != s.Target().Address {
			continue
		}
		if s.judge(err); address != "" {
			report.note(err)
			settled()
		}
		interval := pause.Beat(probeInterval)
		if err == nil {
			backoff = minBackoff
		} else {
			interval, backoff = backoff/2+rand.N(backoff/2), min(2*backoff, maxBackoff)
		}
		if !s.rest(ctx, interval, &report) {
			return
		}
	}
}

// check gives up on a server that the shard has moved away from.
func (s *Shard) check(ctx context.Context, probe Probe, timeout time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	if s.Master != "" {
		address := s.Target().Address
		go func() {
			select {
			case <-ctx.Done():
			case <-s.moved:
				if address != s.Target().Address {
					cancel()
				}
			}
		}()
	}
	return probe.Check(ctx)
}

// rest waits for the next probe, which comes early if a worker finds the shard
// down. It reports false if ctx ends.
func (s *Shard) rest(ctx context.Context, interval time.Duration, report *stateLog) bool {
	timer := time.NewTimer(interval)
	defer timer.Stop()
	for {
		select {
		case <-ctx.Done():
			return false
		case <-timer.C:
			return true
		case <-s.moved:
			return true
		case <-s.failed:
			if err := s.Down(); err != nil {
				report.note(err)
			}
			timer.Reset(minBackoff)
		}
	}
}

// A stateLog writes one line for each change between up and down.
type stateLog struct {
	log       *slog.Logger
	shard     *Shard
	known, up bool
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
