package loop

import (
	"errors"
	"io"
	"net"
	"time"
)

const (
	// pumpReadSize is the size of the buffer that each pump keeps for reading.
	pumpReadSize = 16 << 10
	// pumpLinger is how long a closed pump may go on sending its last batch.
	pumpLinger = 10 * time.Second
	// pumpDelivery is how long written bytes are given to arrive.
	pumpDelivery = 250 * time.Millisecond
)

// A pump serves a net.Conn with one goroutine for reading and one for writing.
// The writer stands in for the kernel's send buffer: what it has taken counts as
// sent.
type pump struct {
	nc          net.Conn
	conn        *Conn
	batches     chan []byte
	taken       chan struct{} // the loop is done with the reader's buffer
	readerWaits bool
	writing     bool
	closed      bool

	outputEnded time.Time
}

func newPump(nc net.Conn, c *Conn) *pump {
	p := &pump{nc: nc, conn: c, batches: make(chan []byte, 1), taken: make(chan struct{}, 1)}
	go p.readAll()
	go p.writeAll()
	return p
}

func (p *pump) readAll() {
	buf := make([]byte, pumpReadSize)
	var n int
	var err error
	deliver := func() {
		p.deliver(buf[:n], err)
		p.readerWaits = true
		p.pause(p.conn.paused && !p.closed)
	}
	for err == nil {
		n, err = p.nc.Read(buf)
		if !p.conn.loop.Post(deliver) {
			return
		}
		<-p.taken
	}
}

func (p *pump) pause(paused bool) {
	if !paused && p.readerWaits {
		p.readerWaits = false
		p.taken <- struct{}{}
	}
}

func (p *pump) deliver(in []byte, err error) {
	if !p.closed {
		p.conn.take(in)
	}
	if errors.Is(err, io.EOF) {
		err = io.EOF
	}
	if err != nil && !p.closed {
		p.conn.ended(err)
	}
}

func (p *pump) writeAll() {
	var batch []byte
	var err error
	finished := make(chan struct{}, 1)
	report := func() {
		p.written(batch, err)
		finished <- struct{}{}
	}
	for batch = range p.batches {
		_, err = p.nc.Write(batch)
		if p.conn.loop.Post(report) {
			<-finished
		}
	}
	_ = p.nc.Close()
}

func (p *pump) written(batch []byte, err error) {
	p.conn.loop.Buffers.Put(batch)
	p.writing = false
	switch {
	case p.closed:
	case err != nil:
		p.conn.ended(err)
	default:
		p.conn.Flush()
	}
}

func (p *pump) send() {
	if p.writing {
		return
	}
	out := &p.conn.out
	var pieces [maxPieces][]byte
	batch := p.conn.loop.Buffers.Get(min(out.size, maxChunk))
	for _, piece := range out.peek(pieces[:0]) {
		batch = append(batch, piece[:min(len(piece), cap(batch)-len(batch))]...)
	}
	p.writing = true
	p.batches <- batch
	p.conn.sent(len(batch), nil)
}

func (p *pump) close(abort bool) {
	p.closed = true
	p.pause(false)
	close(p.batches)
	if !abort {
		_ = p.nc.SetWriteDeadline(time.Now().Add(pumpLinger))
		return
	}
	nc := p.nc
	if wrapper, ok := nc.(interface{ NetConn() net.Conn }); ok {
		nc = wrapper.NetConn()
	}
	if tcp, ok := nc.(*net.TCPConn); ok {
		_ = tcp.SetLinger(0)
	}
	// The writer closes the connection; here that could block the loop.
	_ = p.nc.SetDeadline(time.Now())
}

// endOutput cannot see what the peer has, so it leaves the peer a moment to close.
func (p *pump) endOutput() bool {
	if p.writing {
		return false
	}
	if p.outputEnded.IsZero() {
		p.outputEnded = time.Now()
		if half, ok := p.nc.(interface{ CloseWrite() error }); ok {
			go func() { _ = half.CloseWrite() }()
		}
	}
	return time.Since(p.outputEnded) > pumpDelivery
}
