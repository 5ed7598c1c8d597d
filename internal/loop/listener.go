package loop

import (
	"errors"
	"net"
	"sync"
	"syscall"
	"time"
)

// acceptPause follows a failed accept, such as one for want of descriptors.
const acceptPause = 50 * time.Millisecond

// An Acceptor is told what happens on a listening socket. It may be called on the loop, and must not wait.
type Acceptor interface {
	Accepted(RawConn)
	CannotAccept(error)
}

// A Listener is a listening socket that a loop has taken over. It is for goroutines other than the loop's.
type Listener interface {
	// Control runs f with the socket's descriptor, if it has one.
	Control(f func(fd uintptr))
	// Close returns once the Acceptor has been called for the last time.
	Close() error
}

// Listen takes over nl. It must not be called on the loop.
func (l *Loop) Listen(nl net.Listener, h Acceptor) Listener { return l.poller.listen(l, nl, h) }

// Unserved is a Listener whose owner goes on accepting by itself.
func Unserved(nl net.Listener) Listener { return &netListener{Listener: nl} }

// A netListener accepts on a goroutine.
type netListener struct {
	net.Listener
	accepting sync.WaitGroup
}

func newNetListener(nl net.Listener, h Acceptor) *netListener {
	l := &netListener{Listener: nl}
	l.accepting.Go(func() {
		for {
			switch nc, err := nl.Accept(); {
			case err == nil:
				h.Accepted(NewRawConn(nc))
			case errors.Is(err, net.ErrClosed):
				return
			default:
				h.CannotAccept(err)
				time.Sleep(acceptPause)
			}
		}
	})
	return l
}

func (l *netListener) Control(f func(fd uintptr)) {
	if sc, ok := l.Listener.(syscall.Conn); ok {
		if raw, err := sc.SyscallConn(); err == nil {
			_ = raw.Control(f) // fails only once it is closed
		}
	}
}

func (l *netListener) Close() error {
	defer l.accepting.Wait()
	return l.Listener.Close()
}
