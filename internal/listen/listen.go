// Package listen opens listening sockets, and lets one process hand an address over
// to the next.
package listen

import (
	"context"
	"errors"
	"io/fs"
	"net"
	"os"
	"strconv"
	"sync"
	"syscall"
	"time"

	"github.com/ringproxy/ringproxy/internal/endpoint"
	"github.com/ringproxy/ringproxy/internal/loop"
)

// handoverTime is how long a shared listener goes on accepting the connections that
// were meant for it, and then how long their first requests get to arrive.
const handoverTime = 100 * time.Millisecond

// A Listener is a net.Listener that may share its address with another process.
type Listener struct {
	net.Listener
	shared bool
	path   string      // of a unix socket
	file   fs.FileInfo // which was at that path
	closed sync.Once

	mu       sync.Mutex
	onLoop   loop.Listener // which has taken the socket over, if it is not nil
	isClosed bool
}

// New listens on host:port or a socket's path. If shared is set, a later process
// that also sets it can listen there too, and takes over when this one closes.
func New(ctx context.Context, addr string, shared bool) (*Listener, error) {
	e, err := endpoint.ParseListen(addr)
	if err != nil {
		return nil, err
	}
	l := &Listener{shared: shared}
	if e.Network == "unix" {
		return l, l.listenUnix(ctx, e.Address)
	}
	var lc net.ListenConfig
	// Go would listen with multipath TCP, which costs CPU on every packet.
	lc.SetMultipathTCP(false)
	lc.Control = func(_, _ string, raw syscall.RawConn) error {
		if bequeathOptions(raw); shared {
			return sharePort(raw)
		}
		return nil
	}
	l.Listener, err = lc.Listen(ctx, "tcp", e.Address)
	return l, err
}

func (l *Listener) listenUnix(ctx context.Context, path string) error {
	at := path
	switch info, err := os.Lstat(path); {
	case err != nil || info.Mode().Type() != fs.ModeSocket:
	case isStale(ctx, path):
		_ = os.Remove(path) // or binding will say why not
	case l.shared:
		// Renaming over it leaves no moment without a socket there.
		at += "." + strconv.Itoa(os.Getpid())
	}
	socket, err := net.ListenUnix("unix", &net.UnixAddr{Name: at})
	if err != nil {
		return err
	}
	if err := os.Rename(at, path); err != nil {
		return errors.Join(err, socket.Close())
	}
	socket.SetUnlinkOnClose(false)
	l.Listener, l.path = socket, path
	l.file, _ = os.Lstat(path) // without it the file is just left behind
	return nil
}

// isStale reports whether the socket at path was left by a process that was killed.
func isStale(ctx context.Context, path string) bool {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", path)
	if err == nil {
		_ = conn.Close()
	}
	return errors.Is(err, syscall.ECONNREFUSED)
}

// SetMode sets a unix socket's permissions, given in octal. It does nothing for any
// other listener, or for no mode.
func (l *Listener) SetMode(octal string) error {
	if l.path == "" || octal == "" {
		return nil
	}
	mode, err := strconv.ParseUint(octal, 8, 9)
	if err != nil {
		return err
	}
	return os.Chmod(l.path, fs.FileMode(mode))
}

// Addr returns the address that clients use.
func (l *Listener) Addr() net.Addr {
	if l.path != "" {
		return &net.UnixAddr{Net: "unix", Name: l.path}
	}
	return l.Listener.Addr()
}

// AcceptOn has a loop accept in place of Accept, unless the listener has been closed.
func (l *Listener) AcceptOn(lp *loop.Loop, h loop.Acceptor) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.isClosed {
		l.onLoop = lp.Listen(l.Listener, h)
	}
}

// Close stops listening. A shared listener's owner must go on accepting meanwhile:
// closing resets whatever is still in the queue.
func (l *Listener) Close() (err error) {
	l.closed.Do(func() {
		if l.shared && l.path == "" {
			l.mu.Lock()
			l.socket().Control(steerAway)
			l.mu.Unlock()
		}
		if l.shared {
			time.Sleep(handoverTime)
			defer time.Sleep(handoverTime)
		}
		if now, _ := os.Lstat(l.path); os.SameFile(now, l.file) {
			_ = os.Remove(l.path)
		}
		l.mu.Lock()
		defer l.mu.Unlock()
		l.isClosed, err = true, l.socket().Close()
	})
	return err
}

func (l *Listener) socket() loop.Listener {
	if l.onLoop == nil {
		return loop.Unserved(l.Listener)
	}
	return l.onLoop
}
