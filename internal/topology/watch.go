package topology

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"time"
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
// calls settled after the first probe.
func (s *Shard) Watch(ctx context.Context, probe Probe, timeout time.Duration, log *slog.Logger, settled func()) {
	defer probe.Close()
	report := stateLog{log: log.With("shard", s.Name, "addr", s.Endpoint.Address)}
	backoff := minBackoff
	for first := true; ; first = false {
		probeCtx, cancel := context.WithTimeout(ctx, timeout)
		err := probe.Check(probeCtx)
		cancel()
		if ctx.Err() == nil {
			s.judge(err)
			report.note(err)
		}
		if first {
			settled()
		}
		pause := probeInterval
		if err == nil {
			backoff = minBackoff
		} else {
			pause, backoff = backoff/2+rand.N(backoff/2), min(2*backoff, maxBackoff)
		}
		if !s.rest(ctx, pause, &report) {
			return
		}
	}
}

// rest waits for the next probe, which comes early if a worker finds the shard
// down. It reports false if ctx ends.
func (s *Shard) rest(ctx context.Context, pause time.Duration, report *stateLog) bool {
	timer := time.NewTimer(pause)
	defer timer.Stop()
	for {
		select {
		case <-ctx.Done():
			return false
		case <-timer.C:
			return true
		case <-s.failed:
			report.note(s.Down())
			timer.Reset(minBackoff)
		}
	}
}

// A stateLog writes one line for each change between up and down.
type stateLog struct {
	log       *slog.Logger
	known, up bool
}

func (l *stateLog) note(err error) {
	if l.known && l.up == (err == nil) {
		return
	}
	if l.known, l.up = true, err == nil; l.up {
		l.log.Info("shard is up")
	} else {
		l.log.Warn("shard is down", "error", err)
	}
}
