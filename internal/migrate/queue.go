package migrate

import (
	"sync"

	"github.com/ringproxy/ringproxy/internal/pause"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// A job is keys, or a group, that must leave one source.
type job struct {
	keys  []topology.Key
	group topology.Group
	// goesOn lets it pass a key that cannot be moved, as the sweep does.
	goesOn bool
	done   func(error)
}

// A queue is the jobs for one goroutine, which closes it when it ends.
type queue struct {
	wake pause.Signal

	mu     sync.Mutex
	jobs   []*job
	closed bool
}

func (q *queue) add(j *job) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.closed {
		failSoon(j.done)
		return
	}
	q.jobs = append(q.jobs, j)
	q.wake.Send()
}

func (q *queue) takeAll() (jobs []*job) {
	q.mu.Lock()
	defer q.mu.Unlock()
	jobs, q.jobs = q.jobs, nil
	return jobs
}

// takeOne returns nil if there is none.
func (q *queue) takeOne() (j *job) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.jobs) > 0 {
		j, q.jobs = q.jobs[0], q.jobs[1:]
		q.wake.Send()
	}
	return j
}

func (q *queue) close() {
	q.mu.Lock()
	q.closed = true
	q.mu.Unlock()
	for _, j := range q.takeAll() {
		j.done(topology.ErrRetired)
	}
}
