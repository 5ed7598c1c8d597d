package loop

import (
	"context"
	"crypto/tls"
	"net"
	"os"
	"runtime"
	"time"
)

// computing has a place for each handshake that may use a CPU at once. The other CPUs are left
// to the loops, however many peers arrive.
var computing = make(chan struct{}, max(1, runtime.GOMAXPROCS(0)/2))

// A tlsSession is a connection's TLS state, which goes with it from loop to loop.
type tlsSession struct {
	conn      *tls.Conn
	transport transport
}

// AcceptTLS shakes hands as a server, in its turn. It waits, so it is not for a loop's goroutine.
// After an error the connection is closed.
func (r RawConn) AcceptTLS(ctx context.Context, config *tls.Config) (RawConn, error) {
	return r.shakeHands(&handshake{ctx: ctx, takesTurns: true}, tls.Server, config)
}

// OfferTLS is AcceptTLS as a client. Those are few, and must not wait behind a flood of the others.
func (r RawConn) OfferTLS(ctx context.Context, config *tls.Config) (RawConn, error) {
	return r.shakeHands(&handshake{ctx: ctx}, tls.Client, config)
}

func (r RawConn) shakeHands(h *handshake, role func(net.Conn, *tls.Config) *tls.Conn, config *tls.Config) (RawConn, error) {
	nc, err := r.netConn()
	if err != nil {
		return RawConn{}, err
	}
	h.Conn = nc
	s := &tlsSession{transport: transport{handshake: h}}
	s.conn = role(&s.transport, config)
	err = s.conn.HandshakeContext(h.ctx)
	if h.rest(); err != nil {
		_ = nc.Close()
		return RawConn{}, err
	}
	s.transport.handshake = nil
	return RawConn{nc: nc, tls: s}, nil
}

// A handshake is a connection whose reads return only when there is a CPU for the work that follows.
// A peer that is slow to send, or to read, holds no place meanwhile.
type handshake struct {
	net.Conn
	ctx                  context.Context
	takesTurns, hasPlace bool
}

func (h *handshake) rest() {
	if h.hasPlace {
		h.hasPlace = false
		<-computing
	}
}

func (h *handshake) Read(b []byte) (int, error) {
	h.rest()
	n, err := h.Conn.Read(b)
	if err != nil || !h.takesTurns {
		return n, err
	}
	select {
	case computing <- struct{}{}:
		h.hasPlace = true
		return n, nil
	case <-h.ctx.Done():
		return 0, h.ctx.Err()
	}
}

func (h *handshake) Write(b []byte) (int, error) {
	h.rest()
	return h.Conn.Write(b)
}

// A transport is what a tls.Conn takes for its socket. After the handshake it is only memory.
type transport struct {
	handshake *handshake // nil once that is over
	in        []byte
	out       *Conn
}

// Read reports empty input as a timeout, after which a tls.Conn can be read again.
func (t *transport) Read(b []byte) (int, error) {
	if t.handshake != nil {
		return t.handshake.Read(b)
	}
	if len(t.in) == 0 {
		return 0, os.ErrDeadlineExceeded
	}
	n := copy(b, t.in)
	t.in = t.in[n:]
	return n, nil
}

func (t *transport) Write(b []byte) (int, error) {
	if t.handshake != nil {
		return t.handshake.Write(b)
	}
	t.out.Queue(b)
	t.out.Flush()
	return len(b), nil
}

// Close is called only for a handshake whose context has ended.
func (t *transport) Close() error { return t.handshake.Close() }

func (*transport) LocalAddr() net.Addr              { return &net.TCPAddr{} }
func (*transport) RemoteAddr() net.Addr             { return &net.TCPAddr{} }
func (*transport) SetDeadline(time.Time) error      { return nil }
func (*transport) SetReadDeadline(time.Time) error  { return nil }
func (*transport) SetWriteDeadline(time.Time) error { return nil }
