// Package socket dials shards, and is the proxy's own connection to one, for a goroutine that
// may wait. It knows no protocol.
package socket

import (
	"context"
	"errors"
	"net"
	"os"
	"slices"
	"time"

	"github.com/ringproxy/ringproxy/internal/topology"
)

const (
	// smallRequest fits in any socket's buffers, so writing it cannot wait for replies to be read.
	smallRequest = 16 << 10
	// A connection's buffers double from the first size to the second. Most carry only a few short
	// replies: each look at a shard's address has a connection of its own.
	firstReadSize, readSize = 2 << 10, 64 << 10
)

// A Framer returns the length of the reply at the start of in, or 0 if it is not all there yet.
type Framer func(in []byte) (int, error)

// A Conn is of no further use once a request on it has failed. One goroutine uses it.
type Conn struct {
	conn    net.Conn
	address string
	in      []byte
	size    int // of the room that in was last given
	next    Framer
	// spare is set while no reply need outlast its call of take, and is then where in starts.
	spare []byte
}

// New takes over a connection to an address.
func New(conn net.Conn, address string, next Framer) *Conn {
	return &Conn{conn: conn, address: address, next: next}
}

// Dial connects to where a shard is now.
func Dial(ctx context.Context, shard *topology.Shard, timeout time.Duration, next Framer) (*Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	target := shard.Target()
	conn, err := Connect(ctx, target)
	if err != nil {
		return nil, err
	}
	return New(conn, target.Address, next), nil
}

// Reaches returns an error if a shard is no longer at the connection's address, or on its server.
func (c *Conn) Reaches(shard *topology.Shard, server topology.ServerID) error {
	if c.address != shard.Target().Address || shard.HasLeft(server) {
		return topology.ErrMoved
	}
	return nil
}

// Remote returns the address that the connection has reached, with no host name in it.
func (c *Conn) Remote() string { return c.conn.RemoteAddr().String() }

// Close discards what has not been sent, so that it cannot arrive late. A nil Conn is closed.
func (c *Conn) Close() {
	if c == nil {
		return
	}
	raw := c.conn
	if secure, ok := raw.(interface{ NetConn() net.Conn }); ok {
		raw = secure.NetConn()
	}
	if tcp, ok := raw.(*net.TCPConn); ok {
		_ = tcp.SetLinger(0) // it may be closed already
	}
	_ = c.conn.Close()
}

// Stream sends requests and hands over replies for as long as take asks for more. They stay
// valid. The timeout is for each read, and 0 leaves the time to ctx.
func (c *Conn) Stream(ctx context.Context, timeout time.Duration, requests []byte, take func(reply []byte) (more bool, err error)) (err error) {
	stop := context.AfterFunc(ctx, c.Close)
	defer func() {
		if stop() {
			return
		}
		if err = ctx.Err(); errors.Is(err, context.DeadlineExceeded) {
			err = os.ErrDeadlineExceeded
		}
	}()
	c.wait(timeout)
	if len(requests) > smallRequest {
		go func() { _ = c.Send(requests) }() // the reads fail too
	} else if err := c.Send(requests); err != nil {
		return err
	}
	for more := true; more; {
		n := 0
		if len(c.in) > 0 {
			n, err = c.next(c.in)
		}
		if n > 0 {
			reply := c.in[:n:n]
			c.in = c.in[n:]
			more, err = take(reply)
		} else if err == nil {
			err = c.fill(timeout)
		}
		if err != nil {
			return err
		}
	}
	if len(c.in) == 0 && c.size > readSize*3/2 { // what is left of a large reply's buffer would keep it all
		c.in, c.size = nil, 0
	}
	return nil
}

// Skim is Stream for replies that are valid only until take returns, however many there are.
func (c *Conn) Skim(ctx context.Context, timeout time.Duration, requests []byte, take func(reply []byte) (more bool, err error)) error {
	c.spare = make([]byte, 0, readSize)
	defer func() { c.spare = nil }()
	return c.Stream(ctx, timeout, requests, take)
}

// Send writes requests. It may be called while another goroutine is in Stream.
func (c *Conn) Send(requests []byte) (err error) {
	if len(requests) > 0 {
		_, err = c.conn.Write(requests)
	}
	return err
}

func (c *Conn) wait(timeout time.Duration) {
	var deadline time.Time
	if timeout > 0 {
		deadline = time.Now().Add(timeout)
	}
	_ = c.conn.SetDeadline(deadline) // a closed connection fails when it is used
}

// fill allocates only for bytes that arrive.
func (c *Conn) fill(timeout time.Duration) error {
	if len(c.in) < cap(c.spare)/2 {
		c.in = append(c.spare, c.in...)
	} else if cap(c.in)-len(c.in) <= c.size/16 {
		c.in = slices.Grow(slices.Clip(c.in), max(min(2*c.size, readSize), firstReadSize, len(c.in)))
		c.size = cap(c.in) - len(c.in)
	}
	c.wait(timeout)
	n, err := c.conn.Read(c.in[len(c.in):cap(c.in)])
	c.in = c.in[:len(c.in)+n]
	return err
}
