package loop

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"slices"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func onEachDriver(t *testing.T, test func(*testing.T, *Loop)) {
	for name, driver := range map[string]Driver{"io_uring": Uring, "epoll": Epoll, "portable": Portable} {
		t.Run(name, func(t *testing.T) {
			l, err := New(driver)
			testenv.Check(t, err)
			done := make(chan struct{})
			go func() { l.Run(); close(done) }()
			defer func() {
				l.Post(l.Stop)
				<-done
				if l.Post(func() {}) {
					t.Error("a stopped loop took a function")
				}
			}()
			test(t, l)
		})
	}
}

// An echo sends back its input in whole records, so that it keeps a backlog.
type echo struct {
	conn    *Conn
	record  int
	traffic Traffic
	ended   chan error
}

func (e *echo) Received(in []byte) int {
	n := len(in) - len(in)%e.record
	e.conn.Queue(in[:n])
	e.conn.Flush()
	return n
}

func (e *echo) Wrote(int)       {}
func (e *echo) Ended(err error) { e.ended <- err }

// A peer is the test's end of a connection, with TLS or without.
type peer interface {
	net.Conn
	CloseWrite() error
}

func connect(t *testing.T) (ours *net.TCPConn, theirs RawConn) {
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	testenv.Check(t, err)
	defer listener.Close()
	ours = testenv.Dial(t, listener.Addr().String()).Conn.(*net.TCPConn)
	testenv.Check(t, ours.SetDeadline(time.Now().Add(testenv.Patience)))
	nc, err := listener.Accept()
	testenv.Check(t, err)
	return ours, NewRawConn(nc)
}

func serveEcho(t *testing.T, l *Loop, raw RawConn, record int) *echo {
	e := &echo{record: record, ended: make(chan error, 2)}
	var err error
	l.Call(func() { e.conn, err = l.Attach(raw, e, &e.traffic) })
	testenv.Check(t, err)
	return e
}

func attachEcho(t *testing.T, l *Loop, record int) (*echo, *net.TCPConn) {
	ours, theirs := connect(t)
	return serveEcho(t, l, theirs, record), ours
}

func TestBytesSurviveBacklogsAndAHalfClose(t *testing.T) {
	onEachDriver(t, func(t *testing.T, l *Loop) {
		for i, record := range []int{1, 1000, 5000, 3_000_000, 1000, 7_500_000} {
			var e *echo
			var peer peer
			if i < 4 {
				e, peer = attachEcho(t, l, record)
			} else {
				e, peer, _ = attachSecureEcho(t, l, record)
			}
			sent := make([]byte, 15_000_000)
			_, _ = rand.NewChaCha8([32]byte{}).Read(sent)
			_, err := peer.Write(sent)
			testenv.Check(t, errors.Join(err, peer.CloseWrite()))
			if err := <-e.ended; !errors.Is(err, io.EOF) {
				t.Fatalf("ended with %v", err)
			}
			got := make([]byte, len(sent))
			if _, err := io.ReadFull(peer, got); err != nil || !bytes.Equal(got, sent) {
				t.Fatalf("records of %d came back changed: %v", record, err)
			}
			testenv.Eventually(t, "all counts as sent", func() (is bool) { l.Call(func() { is = e.conn.Unsent() == 0 }); return is })
			l.Call(func() {
				if e.traffic != (Traffic{15_000_000, 15_000_000}) {
					t.Errorf("traffic is %v", e.traffic)
				}
				if e.conn.in.buf != nil || len(e.conn.out.chunks) > 0 || l.Buffers.spare > maxSpare {
					t.Error("an idle connection holds a buffer")
				}
			})
		}
	})
}

func TestUnusedInputOutlivesAReset(t *testing.T) {
	onEachDriver(t, func(t *testing.T, l *Loop) {
		e, peer := attachEcho(t, l, 2)
		_, err := peer.Write([]byte("abc"))
		testenv.Check(t, err)
		_, err = io.ReadFull(peer, make([]byte, 2))
		testenv.Check(t, errors.Join(err, peer.SetLinger(0), peer.Close()))
		if err := <-e.ended; errors.Is(err, io.EOF) {
			t.Fatal("a reset was taken for the end of input")
		}
		l.Call(func() {
			if got := string(e.conn.in.bytes()); got != "c" {
				t.Errorf("the backlog is %q", got)
			}
		})
	})
}

func TestTimersFireInOrderUnlessStopped(t *testing.T) {
	onEachDriver(t, func(t *testing.T, l *Loop) {
		fired := make(chan int, 4)
		l.Call(func() {
			var timers []*Timer
			for i, ms := range []time.Duration{9, 3, 6, 1} {
				timers = append(timers, l.NewTimer(func() { fired <- i }))
				timers[i].Set(ms * time.Millisecond)
			}
			timers[2].Stop()
			timers[3].Set(12 * time.Millisecond)
		})
		if got := []int{<-fired, <-fired, <-fired}; !slices.Equal(got, []int{1, 0, 3}) {
			t.Errorf("fired %v", got)
		}
	})
}
