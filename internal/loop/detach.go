package loop

import (
	"slices"
)

// A Detached is a connection on its way from one loop to another.
type Detached struct {
	fd    int
	tls   *tlsSession
	input []byte
}

// A movable is a socket that has no goroutine of its own, and so can change loops.
type movable interface {
	canDetach() bool
	// detach is close that leaves the descriptor open.
	detach() Detached
}

// CanDetach reports whether Detach may be called once the output has been sent.
func (c *Conn) CanDetach() bool {
	s, ok := c.sock.(movable)
	return ok && s.canDetach()
}

// Detach is Close that keeps the socket and the unused input, for Adopt. It must be called
// from a posted function, when no read is under way, and with no output queued.
func (c *Conn) Detach() Detached {
	d := c.sock.(movable).detach()
	d.input, c.sock = slices.Clone(c.in.bytes()), nil
	c.Close()
	return d
}

// Adopt is Attach for a connection from another loop with the same driver. After an error
// the Conn is one that has failed.
func (l *Loop) Adopt(d Detached, h Handler, traffic *Traffic) (*Conn, error) {
	c := &Conn{loop: l, handler: h, traffic: traffic}
	if len(d.input) > 0 {
		c.in.buf = l.Buffers.Copy(d.input)
	}
	c.Resume()
	return c, l.attach(RawConn{accepted: accepted{fd: d.fd, isOpen: true}, tls: d.tls}, c)
}
