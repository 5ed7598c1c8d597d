// Package loop is the event loop that a worker runs on: sockets, timers and
// buffers. It knows no protocol.
//
// One goroutine, the one in Run, owns a Loop and everything attached to it.
// Other goroutines may call only Post, Call and Listen.
//
// Each turn reads every ready socket once, runs posted functions and due
// timers, and only then writes, so a socket gets one write however many
// requests touched it.
package loop

import (
	"fmt"
	"net"
	"runtime"
	"sync"
	"time"
)

// A Driver is a way of waiting for sockets.
type Driver string

const (
	// Native is the first of the others that the system has.
	Native Driver = ""
	// Uring is Epoll with each turn's reads, and then its writes, in one system call.
	Uring Driver = "io_uring"
	// Epoll is for Linux.
	Epoll Driver = "epoll"
	// Portable uses package net, with two goroutines a connection.
	Portable Driver = "portable"
)

// A poller is a driver's state.
type poller interface {
	// wait blocks until a socket is ready, wake is called or the timeout passes.
	// A negative timeout never passes. See gatherPause for the pause.
	wait(timeout time.Duration, mayPause bool)
	// dispatch serves the sockets that wait found ready.
	dispatch()
	// finishSends ends the writes that sockets have begun.
	finishSends()
	wake()
	driver() Driver
	// attach takes over raw's socket, also when it fails.
	attach(raw RawConn, c *Conn) (socket, error)
	listen(l *Loop, nl net.Listener, h Acceptor) Listener
	close()
}

// scratchSize is the most that one read takes from a socket with no backlog.
const scratchSize = 64 << 10

var epoch = time.Now()

// Clock is the time as all loops measure it.
func Clock() time.Duration { return time.Since(epoch) }

// A Loop serves connections and timers on one goroutine.
type Loop struct {
	// Buffers is the loop's store of spare memory.
	Buffers Buffers
	// OnPanic may be set before Run.
	OnPanic PanicFunc
	// Eager keeps the loop from ever pausing to gather work.
	Eager bool

	poller          poller
	now             time.Duration
	timers          timerHeap
	offered         *backlog // that a handler is looking at, if any
	scratch         []byte
	decrypted       []byte  // likewise, once there is TLS
	records         Traffic // of TLS, which nobody is told of
	conns           map[*Conn]struct{}
	resumed         []*Conn
	dirty, flushing []*Conn
	unfinished      []*Conn // to be flushed in the next turn
	yielded         time.Duration
	stopping        bool

	mu     sync.Mutex
	posted []func()
	closed bool
}

// New returns a loop that does nothing until Run is called.
func New(driver Driver) (*Loop, error) {
	l := &Loop{scratch: make([]byte, scratchSize), conns: map[*Conn]struct{}{}}
	var err error
	switch driver {
	case Native, Uring, Epoll:
		l.poller, err = newNative(driver != Epoll)
	case Portable:
		l.poller = newPortable()
	default:
		err = fmt.Errorf("unknown driver %q; the choices are %s, %s and %s", driver, Uring, Epoll, Portable)
	}
	return l, err
}

// Run serves until Stop is called, then closes every connection.
func (l *Loop) Run() {
	for !l.stopping {
		l.poller.wait(l.idleTime(), !l.Eager)
		l.now = Clock()
		l.poller.dispatch()
		l.runPosted()
		// Timers run after the reads, so that a stall of this process is not
		// taken for silence from a peer.
		l.runTimers()
		l.runResumed()
		l.flush()
		l.yield()
	}
	l.mu.Lock()
	l.closed = true
	l.mu.Unlock()
	l.runPosted()
	for c := range l.conns {
		c.Close()
	}
	l.poller.close()
}

// yield keeps the runtime from preempting the loop, which it does after 10 ms. Each
// preemption moves the loop to another thread, and sets the runtime's monitor polling.
func (l *Loop) yield() {
	if l.now-l.yielded > 7*time.Millisecond {
		l.yielded = l.now
		runtime.Gosched()
	}
}

// Driver returns the one in use.
func (l *Loop) Driver() Driver { return l.poller.driver() }

// Stop makes Run return at the end of this turn.
func (l *Loop) Stop() { l.stopping = true }

// Now is what Clock said when this turn began.
func (l *Loop) Now() time.Duration { return l.now }

// Time is Now as a point in time.
func (l *Loop) Time() time.Time { return epoch.Add(l.now) }

// Post runs f on the loop, and reports false if the loop has stopped and f will
// not run. Any goroutine may call it.
func (l *Loop) Post(f func()) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return false
	}
	l.posted = append(l.posted, f)
	if len(l.posted) == 1 {
		l.poller.wake()
	}
	return true
}

// Call is Post that waits for f to return. It must not be used on the loop.
func (l *Loop) Call(f func()) bool {
	done := make(chan struct{})
	if !l.Post(func() { defer close(done); f() }) {
		return false
	}
	<-done
	return true
}

func (l *Loop) idleTime() time.Duration {
	switch {
	case len(l.resumed)+len(l.unfinished) > 0:
		return 0
	case len(l.timers) > 0:
		return max(0, l.timers[0].when-l.now)
	}
	return -1
}

func (l *Loop) runPosted() {
	l.mu.Lock()
	posted := l.posted
	l.posted = nil
	l.mu.Unlock()
	for _, f := range posted {
		l.run(f)
	}
}

// runResumed leaves connections that are resumed meanwhile for the next turn, so
// that one with a long backlog cannot starve the others.
func (l *Loop) runResumed() {
	n := len(l.resumed)
	for i := range n {
		c := l.resumed[i]
		c.resumed = false
		c.offerBacklog()
	}
	left := copy(l.resumed, l.resumed[n:])
	clear(l.resumed[left:])
	l.resumed = l.resumed[:left]
}

func (l *Loop) flush() {
	for _, c := range l.unfinished {
		c.Flush()
	}
	clear(l.unfinished)
	l.unfinished = l.unfinished[:0]
	for len(l.dirty) > 0 { // a flush can make other connections dirty
		l.flushing, l.dirty = l.dirty, l.flushing[:0]
		for _, c := range l.flushing {
			if c.dirty = false; c.out.size > 0 {
				c.sock.send()
			}
		}
		l.poller.finishSends()
		for _, c := range l.flushing {
			c.tellSent()
		}
		clear(l.flushing)
	}
}
