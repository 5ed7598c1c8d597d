package pause

import (
	"context"
	"sync"
)

// Tasks are goroutines that end together.
type Tasks struct {
	ctx     context.Context
	running sync.WaitGroup
}

// NewTasks returns tasks that end with ctx.
func NewTasks(ctx context.Context) *Tasks { return &Tasks{ctx: ctx} }

// A Task is a goroutine that can be stopped by itself. A nil Task has ended.
type Task struct {
	cancel context.CancelFunc
	done   chan struct{}
}

// Go starts a task.
func (ts *Tasks) Go(run func(context.Context)) *Task {
	ctx, cancel := context.WithCancel(ts.ctx)
	t := &Task{cancel, make(chan struct{})}
	ts.running.Go(func() {
		defer close(t.done)
		defer cancel()
		run(ctx)
	})
	return t
}

// Wait returns when all have ended.
func (ts *Tasks) Wait() { ts.running.Wait() }

// Stop returns when the task has ended.
func (t *Task) Stop() {
	if t != nil {
		t.cancel()
		<-t.done
	}
}

// HasEnded does not wait.
func (t *Task) HasEnded() bool {
	if t == nil {
		return true
	}
	select {
	case <-t.done:
		return true
	default:
		return false
	}
}

// A Lock is a mutex that a goroutine can stop waiting for, as it must if the holder is
// waiting for it to end.
type Lock chan struct{}

// NewLock returns one that is free.
func NewLock() Lock { return make(Lock, 1) }

// Lock waits for as long as it takes.
func (l Lock) Lock() { l <- struct{}{} }

// Unlock frees it.
func (l Lock) Unlock() { <-l }

// LockUnless reports false if done has closed first.
func (l Lock) LockUnless(done <-chan struct{}) bool {
	select {
	case l <- struct{}{}:
		return true
	case <-done:
		return false
	}
}
