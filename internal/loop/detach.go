package loop

import (
	"slices"
)

// A Detached is a connection on its way from one loop to another.
type Detached struct {
	fd    int
	input []byte
}

// A movable is a socket that has no goroutine of its own, and so can change loops.
type movable interface {
	// detach is close that leaves the descriptor open.
	detach() (fd int)
}

// CanDetach reports whether Detach may be called.
func (c *Conn) CanDetach() bool {
	_, ok := c.sock.(movable)
	return ok
}

// Detach is Close that keeps the socket and the unused input, for Adopt. It must be called
// from a posted function, when no read is under way, and with no output queued.
func (c *Conn) Detach() Detached {
	d := Detached{c.sock.(movable).detach(), slices.Clone(c.in.bytes())}
	c.sock = nil
	c.Close()
	return d
}

// Adopt is Attach for a connection from another loop with the same driver. After an error
// the Conn is one that has failed.
func (l *Loop) Adopt(d Detached, h Handler, traffic *Traffic) (c *Conn, err error) {
	c = &Conn{loop: l, handler: h, traffic: traffic}
	if len(d.input) > 0 {
		c.in.buf = l.Buffers.Copy(d.input)
	}
	l.conns[c] = struct{}{}
	c.sock, err = l.poller.adopt(d.fd, c)
	c.Resume()
	return c, err
}
