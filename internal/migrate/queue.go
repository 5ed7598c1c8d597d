package migrate

import (
	"slices"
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

// takeWhere takes the jobs that are picked, or at most so many.
func (q *queue) takeWhere(most int, picks func(*job) bool) (jobs []*job) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.jobs = slices.DeleteFunc(q.jobs, func(j *job) bool {
		isTaken := len(jobs) < most && picks(j)
		if isTaken {
			jobs = append(jobs, j)
			q.wake.Send()
		}
		return isTaken
	})
	return jobs
}

func (q *queue) close() {
	q.mu.Lock()
	q.closed = true
	q.mu.Unlock()
	for _, j := range q.takeAll() {
		j.done(topology.ErrRetired)
	}
}
