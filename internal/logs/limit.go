// Package logs keeps a flood of one event from flooding the log.
package logs

import (
	"context"
	"log/slog"
	"sync"
	"time"
)

// Each message is written at most burst times in a window.
const (
	burst  = 10
	window = 10 * time.Second
)

// Limit returns a logger that drops a message that repeats too often, and says with
// the next one written how many it dropped. Each logger made from it by With counts
// by itself, so one shard's lines never hide another's.
func Limit(log *slog.Logger) *slog.Logger { return slog.New(limit(log.Handler())) }

type limiter struct {
	slog.Handler
	mu     sync.Mutex
	counts map[string]*count
}

type count struct {
	since            time.Time
	written, dropped int
}

func limit(h slog.Handler) *limiter { return &limiter{Handler: h, counts: map[string]*count{}} }

func (l *limiter) WithAttrs(attrs []slog.Attr) slog.Handler { return limit(l.Handler.WithAttrs(attrs)) }

func (l *limiter) WithGroup(name string) slog.Handler { return limit(l.Handler.WithGroup(name)) }

func (l *limiter) Handle(ctx context.Context, r slog.Record) error {
	dropped, ok := l.admit(r.Message, r.Time)
	if !ok {
		return nil
	}
	if dropped > 0 {
		r = r.Clone()
		r.AddAttrs(slog.Int("suppressed", dropped))
	}
	return l.Handler.Handle(ctx, r)
}

func (l *limiter) admit(message string, now time.Time) (dropped int, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	c := l.counts[message]
	if c == nil {
		c = &count{since: now}
		l.counts[message] = c
	}
	if now.Sub(c.since) >= window {
		dropped = c.dropped
		*c = count{since: now}
	}
	if c.written == burst {
		c.dropped++
		return 0, false
	}
	c.written++
	return dropped, true
}
