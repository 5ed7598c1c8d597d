package simulation

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/ringproxy/ringproxy/internal/migrate"
)

var (
	errReset   = error(syscall.ECONNRESET)
	errKilled  = errors.New("the proxy is dead")
	errLoading = errors.New("LOADING")
)

// A world is the servers and the network. Its mutex guards all of the models and the oracle.
type world struct {
	mu      sync.Mutex
	seed    uint64
	began   time.Time
	isCache bool
	shards  map[string]*shard
	etcd    etcd
	oracle  oracle

	// way is the first that works between its shards, and hasHuge has some keys move in pieces.
	way     migrate.Way
	hasHuge bool

	latency time.Duration // the most, each way
	// rough makes requests late and loses replies, and mishap is called after one in a while.
	rough  bool
	mishap func(p *process, shard *shard, chance uint64)

	drawing sync.Mutex
	drawnAt time.Time
	drawn   []uint64

	trace  uint64 // sums up every call
	events []string
	// notesCalls puts every call to a server among the events.
	notesCalls bool
}

func newWorld(seed uint64, isCache bool, latency time.Duration, shards ...string) *world {
	w := &world{seed: seed, began: time.Now(), isCache: isCache, way: migrate.Dumped, latency: latency, shards: map[string]*shard{}}
	w.etcd = etcd{world: w, etcdData: etcdData{revision: 1}}
	w.oracle = oracle{world: w, facts: map[key]*fact{}}
	for _, name := range shards {
		w.shards[name] = &shard{name: name}
		w.shards[name].start(newData())
	}
	return w
}

// note adds to the story that a failure prints.
func (w *world) note(format string, args ...any) {
	w.events = append(w.events, fmt.Sprintf("%10.6f ", time.Since(w.began).Seconds())+fmt.Sprintf(format, args...))
}

// chance is a hash of some words, and another if they have been used at this instant already.
func (w *world) chance(words ...string) uint64 {
	h := w.hash(words...)
	w.drawing.Lock()
	defer w.drawing.Unlock()
	if now := time.Now(); now != w.drawnAt {
		w.drawnAt, w.drawn = now, w.drawn[:0]
	}
	for slices.Contains(w.drawn, h) {
		h = h*0x9e3779b97f4a7c15 + 1
	}
	w.drawn = append(w.drawn, h)
	return h
}

func (w *world) hash(words ...string) uint64 {
	h := w.seed*0x9e3779b97f4a7c15 + uint64(time.Since(w.began))
	for _, word := range words {
		h = (h ^ xxhash.Sum64String(word)) * 0xff51afd7ed558ccd
		h ^= h >> 32
	}
	return h
}

func (w *world) delay(chance uint64) time.Duration { return 1 + time.Duration(chance>>8)%w.latency }

// A process is one run of a proxy.
type process struct {
	name         string
	dead         bool
	stoppedUntil time.Time // as by SIGSTOP
	cutOffUntil  time.Time // from etcd
	generation   int64     // the newest that it has written in a record
	// sawReplica has the servers that it has seen with one.
	sawReplica map[*server]bool
}

// awake returns when a process can run. As after SIGSTOP, it then goes on from where it was,
// whatever deadlines have passed.
func (w *world) awake(p *process, chance uint64) (alive bool) {
	for {
		w.mu.Lock()
		wait, dead := time.Until(p.stoppedUntil), p.dead
		w.mu.Unlock()
		if wait <= 0 || dead {
			return !dead
		}
		time.Sleep(wait + w.delay(chance))
	}
}

// A request is on its way to a server.
type request struct {
	from *process
	name string
	// orderly keeps it from being overtaken by those that are sent long after it.
	orderly bool
	timeout time.Duration
	// wait says for how long the server will not run it, and run runs it. Both hold the mutex.
	wait func() time.Duration
	run  func(chance uint64) error
}

var callers sync.Map

// caller names the functions on the stack, which tells apart two goroutines that ask the same at
// the same time.
func caller() string {
	var stack [40]uintptr
	n := runtime.Callers(3, stack[:])
	if names, ok := callers.Load(stack); ok {
		return names.(string)
	}
	names := ""
	for frames, more := runtime.CallersFrames(slices.Clone(stack[:n])), true; more; {
		var frame runtime.Frame
		// Closures are numbered otherwise when they are inlined, which depends on how the test was built.
		if frame, more = frames.Next(); !strings.Contains(frame.Function, ".func") {
			names += frame.Function
		}
	}
	callers.Store(stack, names)
	return names
}

// send returns a request's outcome. One that is given up on still runs when it arrives.
func (w *world) send(ctx context.Context, r request) error {
	chance := w.chance(r.from.name, r.name, caller())
	if err := ctx.Err(); err != nil {
		time.Sleep(w.delay(chance))
		return err
	}
	if !w.awake(r.from, chance) {
		time.Sleep(w.delay(chance))
		return errKilled
	}
	w.mu.Lock()
	there, fate := w.delay(chance), uint64(1000)
	if w.rough {
		fate = chance % 300
	}
	w.mu.Unlock()
	if fate == 0 && !r.orderly {
		there += time.Duration(chance>>20) % (3 * time.Second)
	}
	sent := time.Since(w.began)
	outcome := make(chan error, 1)
	var arrive func()
	arrive = func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		if wait := r.wait(); wait > 0 {
			time.AfterFunc(wait+w.delay(chance)/1000+1, arrive)
			return
		}
		err := r.run(chance)
		if fate == 1 {
			err = errReset
		}
		w.trace += w.hash(r.from.name, r.name, fmt.Sprint(err))
		if w.notesCalls {
			w.note("    %s: %s: %v (sent at %.6f)", r.from.name, r.name, err, sent.Seconds())
		}
		time.AfterFunc(w.delay(chance*31), func() { outcome <- err })
	}
	time.AfterFunc(there, arrive)
	err := os.ErrDeadlineExceeded
	timer := time.NewTimer(r.timeout)
	defer timer.Stop()
	select {
	case err = <-outcome:
	case <-timer.C:
		time.Sleep(w.delay(chance) / 1000)
	case <-ctx.Done():
		time.Sleep(w.delay(chance) / 1000)
		err = ctx.Err()
	}
	if !w.awake(r.from, chance) {
		return errKilled
	}
	return err
}
