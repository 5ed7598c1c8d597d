package loop

import (
	"io"
)

// A Handler is told what happens on a connection. It is called only from the
// loop itself, never from inside a method of Conn.
type Handler interface {
	// Received is given all input not yet used, and returns how much it used.
	// The bytes are valid until it returns.
	Received(in []byte) (used int)
	// Wrote says that n bytes of output went to the socket.
	Wrote(n int)
	// Ended says that no more input will come. After io.EOF the connection can
	// still be written to; after any other error, which may follow io.EOF, output
	// is dropped. Unused input stays on offer until the handler calls Close.
	Ended(err error)
}

// A socket is a driver's side of a connection.
type socket interface {
	// send writes what it can of the outbox without blocking, by the time that the
	// poller's finishSends returns. It tells Conn.sent, and arranges for another flush if
	// any is left.
	send()
	// taken is how much of the outbox is on its way, and not yet counted as sent.
	taken() int
	// pause stops or resumes reading.
	pause(paused bool)
	// endOutput sends the end of the stream, and reports whether the peer has
	// all that came before it.
	endOutput() bool
	// close lets go of the socket. With abort, unsent bytes are dropped.
	close(abort bool)
}

// Traffic counts the bytes that connections read and write.
type Traffic struct{ Read, Written uint64 }

// A Conn is a connection served by a loop. While idle it holds no buffer.
type Conn struct {
	loop    *Loop
	handler Handler
	sock    socket // nil once it has failed or been closed
	traffic *Traffic
	in      backlog
	out     outbox

	written int64
	// What the handler has not been told yet.
	untold  int
	sendErr error

	dirty, resumed   bool // listed in the loop's queue of that name
	offering         bool // the handler is looking at the input
	paused           bool
	closed           bool
	closesAfterFlush bool
}

// Attach makes the loop serve raw, which the caller must not use again, even
// after an error. The connection's bytes are added to traffic.
func (l *Loop) Attach(raw RawConn, h Handler, traffic *Traffic) (*Conn, error) {
	c := &Conn{loop: l, handler: h, traffic: traffic}
	if err := l.attach(raw, c); err != nil {
		return nil, err
	}
	return c, nil
}

func (l *Loop) attach(raw RawConn, c *Conn) error {
	lowest := c.secure(raw.tls)
	sock, err := l.poller.attach(raw, lowest)
	if err != nil {
		c.sock = nil
		return err
	}
	lowest.sock = sock
	l.conns[c], l.conns[lowest] = struct{}{}, struct{}{}
	return nil
}

// Queue adds b to the output, which is sent after the next Flush. It copies b, unless that
// is longer than MaxCopied or is a large part of the input that a handler is looking at.
func (c *Conn) Queue(b []byte) {
	if c.sock == nil {
		return
	}
	if len(b) >= minLoan {
		if loan := c.loop.offered.lend(b); loan != nil {
			c.out.keep(b, loan)
			return
		}
		if len(b) > MaxCopied {
			c.out.keep(c.loop.Buffers.Copy(b), nil)
			return
		}
	}
	c.out.append(&c.loop.Buffers, b)
}

// Written is the number of bytes that may have left, ever. It can be ahead of what the handler
// has been told.
func (c *Conn) Written() int64 {
	if c.sock == nil {
		return c.written
	}
	return c.written + int64(c.sock.taken())
}

// IsQueued reports whether b is in the output, ending so many bytes after the first that was ever
// queued, and none of it has left.
func (c *Conn) IsQueued(b []byte, end int64) bool {
	start := end - int64(len(b))
	return start >= c.Written() && c.out.hasAt(int(start-c.written), b)
}

// Expect is for Received. It says that the input that is left unused starts a message of at least
// n bytes, and reports whether memory has been set aside for all of a large one.
func (c *Conn) Expect(n int) bool {
	c.in.expected = n
	return n > MaxCopied && n <= cap(c.in.buf)
}

// Flush has the output sent at the end of this turn.
func (c *Conn) Flush() {
	if !c.dirty {
		c.dirty = true
		c.loop.dirty = append(c.loop.dirty, c)
	}
}

// flushNextTurn lets other connections be read between the parts of a long output.
func (c *Conn) flushNextTurn() { c.loop.unfinished = append(c.loop.unfinished, c) }

// Unsent is the number of bytes of output that the socket has not taken.
func (c *Conn) Unsent() int { return c.out.size }

// Resume has Received called again, even if nothing new arrives.
func (c *Conn) Resume() {
	if !c.resumed {
		c.resumed = true
		c.loop.resumed = append(c.loop.resumed, c)
	}
}

// SetPaused stops or resumes reading from the socket.
func (c *Conn) SetPaused(paused bool) {
	if paused != c.paused && c.sock != nil {
		c.paused = paused
		c.sock.pause(paused)
	}
}

// EndOutput tells the peer that no more will be sent, and reports whether all
// output has reached it or never will. It can be called again to find out. The
// outbox must be empty.
func (c *Conn) EndOutput() bool { return c.sock == nil || c.sock.endOutput() }

// Close drops the connection and any output still queued. The handler is not
// called again.
func (c *Conn) Close() { c.close(false) }

// Abort is Close that also drops what the kernel has not yet sent.
func (c *Conn) Abort() { c.close(true) }

func (c *Conn) close(abort bool) {
	c.closed = true
	c.dropSocket(abort)
	delete(c.loop.conns, c)
	if !c.offering {
		c.in.discard(&c.loop.Buffers, len(c.in.bytes()))
	}
}

func (c *Conn) dropSocket(abort bool) {
	if c.sock != nil {
		c.written = c.Written()
		c.sock.close(abort)
		c.sock = nil
		c.out.discard(&c.loop.Buffers, c.out.size)
	}
}

// readSpace returns where the next read should land. A short backlog is copied
// to the loop's scratch space and read behind there, so a client that trickles
// holds little. A long one is read behind in place, which saves copying it.
func (c *Conn) readSpace() []byte {
	if kept := c.in.bytes(); len(kept) <= minChunk {
		return c.loop.scratch[copy(c.loop.scratch, kept):]
	}
	return c.in.space(&c.loop.Buffers)
}

// filled takes n bytes that a driver has put into readSpace.
func (c *Conn) filled(n int) {
	c.traffic.Read += uint64(n)
	kept := len(c.in.bytes())
	if kept > minChunk {
		c.in.buf = c.in.buf[:len(c.in.buf)+n]
		c.offerBacklog()
		return
	}
	c.in.discard(&c.loop.Buffers, kept)
	c.offerFresh(c.loop.scratch[:kept+n])
}

// take is filled for input that a driver has read into memory of its own.
func (c *Conn) take(in []byte) {
	if len(in) > 0 && len(c.in.bytes()) == 0 {
		c.traffic.Read += uint64(len(in))
		c.offerFresh(in)
		return
	}
	for len(in) > 0 && c.sock != nil {
		n := copy(c.readSpace(), in)
		in = in[n:]
		c.filled(n)
	}
}

func (c *Conn) offerFresh(in []byte) {
	if rest := in[c.offer(in):]; len(rest) > 0 && !c.closed {
		c.in.buf = c.loop.Buffers.Copy(rest)
	}
}

func (c *Conn) offerBacklog() {
	c.loop.offered = &c.in
	used := c.offer(c.in.bytes())
	if c.loop.offered = nil; c.closed {
		used = len(c.in.bytes())
	}
	c.in.discard(&c.loop.Buffers, used)
}

func (c *Conn) offer(in []byte) (used int) {
	defer c.loop.contain(c)
	if !c.closed {
		c.offering, c.in.expected = true, 0
		used = c.handler.Received(in)
		c.offering = false
	}
	return used
}

func (c *Conn) ended(err error) {
	defer c.loop.contain(c)
	if err != io.EOF { //nolint:errorlint // drivers report the end of input as io.EOF itself
		c.dropSocket(true)
	}
	if !c.closed {
		c.handler.Ended(err)
	}
}

// sent calls no handler, so that every write of a batch is counted before any is acted on.
func (c *Conn) sent(n int, err error) {
	c.out.discard(&c.loop.Buffers, n)
	c.traffic.Written += uint64(n)
	c.written += int64(n)
	c.untold, c.sendErr = n, err
}

func (c *Conn) tellSent() {
	defer c.loop.contain(c)
	n, err := c.untold, c.sendErr
	if c.untold, c.sendErr = 0, nil; n > 0 && !c.closed {
		c.handler.Wrote(n)
	}
	if err != nil {
		c.ended(err)
	}
	if c.closesAfterFlush && !c.dirty {
		c.Close()
	}
}
