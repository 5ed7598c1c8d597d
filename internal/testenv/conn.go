package testenv

import (
	"crypto/tls"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/internal/resp"
)

// A Conn is a raw RESP connection: bytes in, exact bytes out.
type Conn struct {
	net.Conn

	t       testing.TB
	in      []byte
	scanner resp.Scanner
}

// Dial connects to host:port or a socket's path.
func Dial(t testing.TB, addr string) *Conn {
	t.Helper()
	network := "tcp"
	if strings.Contains(addr, "/") {
		network = "unix"
	}
	nc, err := new(net.Dialer).DialContext(t.Context(), network, addr)
	if Check(t, err); IsSecure(addr) {
		secure := tls.Client(nc, Trusting())
		Check(t, secure.HandshakeContext(t.Context()))
		nc = secure
	}
	return Wrap(t, nc)
}

// Wrap makes a Conn of a connection, which is closed when the test ends.
func Wrap(t testing.TB, nc net.Conn) *Conn {
	t.Cleanup(func() { _ = nc.Close() })
	return &Conn{Conn: nc, t: t}
}

// CloseWrite ends the output, and leaves the input open.
func (c *Conn) CloseWrite() error { return c.Conn.(interface{ CloseWrite() error }).CloseWrite() }

// Raw writes bytes as they are.
func (c *Conn) Raw(text string) {
	c.t.Helper()
	Check(c.t, c.SetWriteDeadline(time.Now().Add(Patience)))
	_, err := c.Write([]byte(text))
	Check(c.t, err)
}

// Send writes commands in one piece. Each is its words with spaces between.
func (c *Conn) Send(commands ...string) {
	c.t.Helper()
	var wire []byte
	for _, command := range commands {
		wire = resp.AppendCommand(wire, strings.Fields(command)...)
	}
	c.Raw(string(wire))
}

// Next reads one reply.
func (c *Conn) Next() (resp.Value, error) {
	for {
		n, err := c.scanner.Scan(c.in)
		if n > 0 || err != nil {
			reply := c.in[:n:n]
			c.in = c.in[n:]
			return reply, err
		}
		if len(c.in) == cap(c.in) {
			c.in = slices.Grow(c.in, max(32<<10, len(c.in)))
		}
		if err := c.SetReadDeadline(time.Now().Add(Patience)); err != nil {
			return nil, err
		}
		if n, err = c.Read(c.in[len(c.in):cap(c.in)]); err != nil {
			return nil, err
		}
		c.in = c.in[:len(c.in)+n]
	}
}

// Reply reads one reply, and ends the test if there is none.
func (c *Conn) Reply() resp.Value {
	c.t.Helper()
	reply, err := c.Next()
	Check(c.t, err)
	return reply
}

// Do sends one command and returns its reply.
func (c *Conn) Do(args ...string) resp.Value {
	c.t.Helper()
	c.Raw(string(resp.Command(args...)))
	return c.Reply()
}

// Expect reads a reply for each want. A want is the reply's bytes with a space for
// each CRLF but the last, and may end in "..." to match any rest.
func (c *Conn) Expect(wants ...string) {
	c.t.Helper()
	for _, want := range wants {
		got := Flat(c.Reply())
		if prefix, open := strings.CutSuffix(want, "..."); got != want && (!open || !strings.HasPrefix(got, prefix)) {
			c.t.Fatalf("got %.300q, want %.300q", got, want)
		}
	}
}

// Want sends one command, as Send does, and expects its reply.
func (c *Conn) Want(command, want string) {
	c.t.Helper()
	c.Send(command)
	c.Expect(want)
}

// ExpectClosed checks that the peer closes the connection and sends no more.
func (c *Conn) ExpectClosed() {
	c.t.Helper()
	reply, err := c.Next()
	if timeout, ok := err.(net.Error); err == nil || ok && timeout.Timeout() || len(c.in) > 0 { //nolint:errorlint // straight from Read
		c.t.Fatalf("got %q, %v; want the connection closed", append(reply, c.in...), err)
	}
}

// Flat writes a reply on one line, as Expect compares it.
func Flat(reply []byte) string {
	return strings.ReplaceAll(strings.TrimSuffix(string(reply), "\r\n"), "\r\n", " ")
}
