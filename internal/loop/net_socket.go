package loop

import (
	"errors"
	"io"
	"net"
	"time"
)

const (
	// netReadSize is the size of the buffer that each netSocket keeps for reading.
	netReadSize = 16 << 10
	// netLinger is how long a closed netSocket may go on sending its last batch.
	netLinger = 10 * time.Second
	// netDelivery is how long written bytes are given to arrive.
	netDelivery = 250 * time.Millisecond
)

// A netSocket serves a net.Conn with one goroutine for reading and one for writing.
// The writer stands in for the kernel's send buffer: what it has taken counts as
// sent.
type netSocket struct {
	nc          net.Conn
	conn        *Conn
	batches     chan []byte   // has room for a last one, behind that being written
	consumed    chan struct{} // the loop is done with the reader's buffer
	readerWaits bool
	writing     bool
	closed      bool

	outputEnded time.Time
}

func newNetSocket(nc net.Conn, c *Conn) *netSocket {
	s := &netSocket{nc: nc, conn: c, batches: make(chan []byte, 2), consumed: make(chan struct{}, 1)}
	go s.readAll()
	go s.writeAll()
	return s
}

func (s *netSocket) readAll() {
	buf := make([]byte, netReadSize)
	var n int
	var err error
	deliver := func() {
		s.deliver(buf[:n], err)
		s.readerWaits = true
		s.pause(s.conn.paused && !s.closed)
	}
	for err == nil {
		n, err = s.nc.Read(buf)
		if !s.conn.loop.Post(deliver) {
			return
		}
		<-s.consumed
	}
}

func (s *netSocket) pause(paused bool) {
	if !paused && s.readerWaits {
		s.readerWaits = false
		s.consumed <- struct{}{}
	}
}

func (s *netSocket) deliver(in []byte, err error) {
	if !s.closed {
		s.conn.take(in)
	}
	if errors.Is(err, io.EOF) {
		err = io.EOF
	}
	if err != nil && !s.closed {
		s.conn.ended(err)
	}
}

func (s *netSocket) writeAll() {
	var batch []byte
	var err error
	finished := make(chan struct{}, 1)
	report := func() {
		s.written(batch, err)
		finished <- struct{}{}
	}
	for batch = range s.batches {
		_, err = s.nc.Write(batch)
		if s.conn.loop.Post(report) {
			<-finished
		}
	}
	_ = s.nc.Close()
}

func (s *netSocket) written(batch []byte, err error) {
	s.conn.loop.Buffers.Put(batch)
	s.writing = false
	switch {
	case s.closed:
	case err != nil:
		s.conn.ended(err)
	default:
		s.conn.Flush()
	}
}

func (s *netSocket) send() {
	if s.writing && !s.conn.closesAfterFlush { // which has no later flush to wait for
		return
	}
	out := &s.conn.out
	var pieces [maxPieces][]byte
	batch := s.conn.loop.Buffers.Get(min(out.size, maxChunk))
	for _, piece := range out.peek(pieces[:0]) {
		batch = append(batch, piece[:min(len(piece), cap(batch)-len(batch))]...)
	}
	s.writing = true
	s.batches <- batch
	s.conn.sent(len(batch), nil)
}

func (s *netSocket) taken() int { return 0 }

func (s *netSocket) close(abort bool) {
	s.closed = true
	s.pause(false)
	close(s.batches)
	if !abort {
		_ = s.nc.SetWriteDeadline(time.Now().Add(netLinger))
		return
	}
	if tcp, ok := s.nc.(*net.TCPConn); ok {
		_ = tcp.SetLinger(0)
	}
	// The writer closes the connection; here that could block the loop.
	_ = s.nc.SetDeadline(time.Now())
}

// endOutput cannot see what the peer has, so it leaves the peer a moment to close.
func (s *netSocket) endOutput() bool {
	if s.writing {
		return false
	}
	if s.outputEnded.IsZero() {
		s.outputEnded = time.Now()
		if half, ok := s.nc.(interface{ CloseWrite() error }); ok {
			go func() { _ = half.CloseWrite() }()
		}
	}
	return time.Since(s.outputEnded) > netDelivery
}
