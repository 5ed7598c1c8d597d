//go:build unix

package e2e

import (
	"crypto/tls"
	"io"
	"net"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

// A wire stands between the proxy and a shard, as a load balancer or a virtual IP does. It can
// reset a connection in the middle of a reply.
type wire struct {
	addr    string
	tls     *tls.Config // that it ends, under make test-tls
	targets atomic.Pointer[[]string]
	cuts    atomic.Int32
	delay   atomic.Int64 // of replies, as a time.Duration
}

func startWire(t *testing.T, targets ...string) *wire {
	w := &wire{addr: testenv.FreeAddr(t)}
	if w.pointAt(targets...); testenv.WithTLS() {
		w.tls = testenv.ServerTLS(t)
		testenv.Secure(t, w.addr)
	}
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", w.addr)
	testenv.Check(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	go func() {
		for i := 0; ; i++ {
			front, err := listener.Accept()
			if err != nil {
				return
			}
			targets := *w.targets.Load()
			go w.carry(t, front.(*net.TCPConn), targets[i%len(targets)])
		}
	}()
	return w
}

// pointAt sends new connections to the servers in turn. Open ones stay where they are.
func (w *wire) pointAt(targets ...string) { w.targets.Store(&targets) }

func (w *wire) carry(t *testing.T, tcp *net.TCPConn, shard string) {
	defer func() { _ = tcp.SetLinger(0); _ = tcp.Close() }()
	var front net.Conn = tcp
	if w.tls != nil {
		front = tls.Server(tcp, w.tls)
	}
	back, err := new(net.Dialer).DialContext(t.Context(), "tcp", shard)
	if err != nil {
		return
	}
	go func() { _, _ = io.Copy(back, front); _ = back.Close() }()
	for buf := make([]byte, 32<<10); err == nil; {
		var n int
		n, err = back.Read(buf)
		if cuts := w.cuts.Load(); n > 20 && cuts > 0 && w.cuts.CompareAndSwap(cuts, cuts-1) {
			n, err = n/2, io.EOF
		}
		time.Sleep(time.Duration(w.delay.Load()))
		_, _ = front.Write(buf[:n]) // the copy above ends the connection
	}
}
