// Package pause is how goroutines off the loops wait, and how they wake each other.
package pause

import (
	"context"
	"time"
)

// For sleeps, and reports false if ctx has ended.
func For(ctx context.Context, d time.Duration) bool { return Signal(nil).Wait(ctx, d) }

// A Signal wakes one goroutine. Those sent while it is busy count as one.
type Signal chan struct{}

// NewSignal returns a signal that has not been sent.
func NewSignal() Signal { return make(Signal, 1) }

// Send never blocks.
func (s Signal) Send() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// Wait is For that the signal cuts short.
func (s Signal) Wait(ctx context.Context, d time.Duration) bool {
	if d > 0 {
		timer := time.NewTimer(d)
		defer timer.Stop()
		select {
		case <-ctx.Done():
		case <-s:
		case <-timer.C:
		}
	}
	return ctx.Err() == nil
}

var start = time.Now()

// Beat returns the time until the next multiple of a period. Chores that keep to it wake an
// idle process once, and not once each.
func Beat(period time.Duration) time.Duration { return period - time.Since(start)%period }
