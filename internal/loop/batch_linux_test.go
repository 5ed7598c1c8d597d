package loop

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

// echoTogether has more connections ready in one turn than a batch takes, each with bytes of its own.
func echoTogether(t *testing.T, l *Loop, peers []*net.TCPConn, size int) {
	text := func(i int) []byte { return bytes.Repeat(fmt.Appendf(nil, "%04d", i), size/4) }
	l.Call(func() {
		for i, peer := range peers {
			if _, err := peer.Write(text(i)); err != nil {
				t.Error(err)
			}
		}
	})
	for i, peer := range peers {
		got := make([]byte, size)
		if _, err := io.ReadFull(peer, got); err != nil || !bytes.Equal(got, text(i)) {
			t.Fatalf("connection %d got %.20q, %v", i, got, err)
		}
	}
}

func TestBatchesKeepConnectionsApartAndOutlastARefusal(t *testing.T) {
	onEachDriver(t, func(t *testing.T, l *Loop) {
		peers := make([]*net.TCPConn, 2*maxTransfers+7)
		for i := range peers {
			_, peers[i] = attachEcho(t, l, 12)
		}
		for _, size := range []int{12, 12 * 400, 12 * 2000, 12, 24} {
			echoTogether(t, l, peers, size)
		}
		var driver Driver
		if l.Call(func() { driver = l.Driver() }); driver != Uring {
			return
		}
		l.Call(func() {
			u := l.poller.(*epoll).batch.uring
			fd := u.fd
			t.Cleanup(func() { _ = unix.Close(fd) })
			u.fd = -1 // so that the kernel refuses, as a container's filter would
		})
		echoTogether(t, l, peers, 36)
		if l.Call(func() { driver = l.Driver() }); driver != Epoll {
			t.Errorf("the driver is %s", driver)
		}
	})
}

// A closer closes another connection when it is told of a write, and notes what that had sent.
type closer struct {
	echo
	other   *Conn
	written int64
}

func (c *closer) Wrote(int) {
	c.written = c.other.Written()
	c.other.Close()
}

// Otherwise a request that a shard has run could be reported as not sent.
func TestEveryWriteOfABatchIsCountedBeforeAnyHandlerRuns(t *testing.T) {
	onEachDriver(t, func(t *testing.T, l *Loop) {
		first, _ := attachEcho(t, l, 1)
		second, peer := attachEcho(t, l, 1)
		c := &closer{echo: echo{ended: first.ended}, other: second.conn}
		l.Call(func() {
			first.conn.handler = c
			for _, conn := range []*Conn{first.conn, second.conn} {
				conn.Queue([]byte("abc"))
				conn.Flush()
			}
		})
		got, err := io.ReadAll(peer)
		testenv.Check(t, err)
		if l.Call(func() {}); string(got) != "abc" || c.written != 3 {
			t.Errorf("the peer got %q, and the count was %d", got, c.written)
		}
	})
}

type handlerFunc func()

func (f handlerFunc) Received(in []byte) int { f(); return len(in) }
func (handlerFunc) Wrote(int)                {}
func (handlerFunc) Ended(error)              {}

func TestAReadInABatchNeverReachesTheNextOwnerOfItsDescriptor(t *testing.T) {
	l, err := New(Native)
	testenv.Check(t, err)
	defer func() { l.Stop(); l.Run() }()
	connect := func() (own int) {
		pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_NONBLOCK, 0)
		testenv.Check(t, err)
		t.Cleanup(func() { _ = unix.Close(pair[1]) })
		_, err = unix.Write(pair[1], []byte("abc"))
		testenv.Check(t, err)
		return pair[0]
	}
	reused, stranger := connect(), connect()
	first, err := l.Adopt(Detached{fd: reused}, handlerFunc(func() {}), new(Traffic))
	testenv.Check(t, err)
	second, err := l.Adopt(Detached{fd: connect()}, handlerFunc(func() {
		first.Close()
		testenv.Check(t, unix.Dup3(stranger, reused, 0)) // as another thread's accept might
	}), new(Traffic))
	testenv.Check(t, err)
	second.sock.(*rawSocket).bulky = true // so that it is read before the batch
	l.poller.wait(0, false)
	l.poller.dispatch()
	n, err := unix.Read(stranger, make([]byte, 9))
	if err = errors.Join(err, unix.Close(stranger), unix.Close(reused)); n != 3 || err != nil {
		t.Errorf("the stranger has %d bytes left, %v", n, err)
	}
}
