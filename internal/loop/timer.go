package loop

import (
	"container/heap"
	"time"
)

// A Timer calls a function on the loop. It can be set again and again without
// allocating.
type Timer struct {
	loop  *Loop
	fire  func()
	when  time.Duration
	index int // in the heap, or -1
}

// NewTimer returns a timer that is not set.
func (l *Loop) NewTimer(fire func()) *Timer { return &Timer{loop: l, fire: fire, index: -1} }

// Set makes the timer fire once, d after the start of this turn.
func (t *Timer) Set(d time.Duration) {
	t.when = t.loop.now + max(d, 1)
	if t.IsSet() {
		heap.Fix(&t.loop.timers, t.index)
	} else {
		heap.Push(&t.loop.timers, t)
	}
}

// IsSet reports whether the timer is going to fire.
func (t *Timer) IsSet() bool { return t.index >= 0 }

// Stop unsets the timer.
func (t *Timer) Stop() {
	if t.IsSet() {
		heap.Remove(&t.loop.timers, t.index)
	}
}

func (l *Loop) runTimers() {
	for len(l.timers) > 0 && l.timers[0].when <= l.now {
		t := l.timers[0]
		t.Stop()
		l.run(t.fire)
	}
}

type timerHeap []*Timer

func (h *timerHeap) Len() int           { return len(*h) }
func (h *timerHeap) Less(i, j int) bool { return (*h)[i].when < (*h)[j].when }

func (h *timerHeap) Swap(i, j int) {
	s := *h
	s[i], s[j] = s[j], s[i]
	s[i].index, s[j].index = i, j
}

func (h *timerHeap) Push(x any) {
	t := x.(*Timer)
	t.index = len(*h)
	*h = append(*h, t)
}

func (h *timerHeap) Pop() any {
	last := len(*h) - 1
	t := (*h)[last]
	(*h)[last], t.index = nil, -1
	*h = (*h)[:last]
	return t
}
