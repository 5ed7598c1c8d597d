package loop

import (
	"io"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// slotSize is what a read in a batch can take.
const slotSize = 4 << 10

// A rawSocket is a non-blocking descriptor under epoll.
type rawSocket struct {
	poller   *epoll
	conn     *Conn
	fd       int
	interest uint32
	lastRead time.Duration
	atEOF    bool
	bulky    bool // its last read would have filled a slot
}

func (s *rawSocket) serve(events uint32) {
	if events&unix.EPOLLOUT != 0 {
		s.conn.Flush()
	}
	switch p := s.poller; {
	case events&^unix.EPOLLOUT == 0:
	case s.conn.paused && events&(unix.EPOLLHUP|unix.EPOLLERR) == 0:
	case s.atEOF: // a hang-up or an error, after the input had ended
		s.conn.ended(unix.EPIPE)
	case s.bulky || p.batch.uring == nil:
		t := s.transfer(opRecv, s.conn.readSpace())
		if t.perform(); s.received(&t) {
			s.conn.filled(t.n)
		}
	default:
		p.batch.transfers = append(p.batch.transfers, s.transfer(opRecv, p.slots[len(p.batch.transfers)][:]))
	}
}

func (t *transfer) finishRead() {
	// An earlier read of the batch may have led to this socket's end.
	if s := t.socket; s.conn.sock != nil && s.received(t) {
		s.conn.take(unsafe.Slice((*byte)(t.address), t.n))
	}
}

// received reports whether a read has brought input, and otherwise deals with it.
func (s *rawSocket) received(t *transfer) bool {
	switch {
	case t.mustWait():
	case t.errno != 0:
		s.conn.ended(t.errno)
	case t.n > 0:
		now := s.conn.loop.now
		if s.bulky = t.n >= slotSize; s.bulky {
			s.lastRead = now // a stream gains nothing by a pause
		}
		s.poller.gatherPause.noteRead(now - s.lastRead)
		s.lastRead = now
	default:
		s.atEOF = true
		if s.conn.ended(io.EOF); s.fd >= 0 { // most are closed at once
			s.pause(true)
		}
	}
	return t.n > 0
}

func (s *rawSocket) send() {
	if s.poller.batch.addWrite(s, &s.conn.out); s.poller.batch.isFull() {
		s.poller.finishSends()
	}
}

func (t *transfer) finishWrite() {
	switch s := t.socket; {
	case t.errno != 0 && !t.mustWait():
		s.conn.sent(0, t.errno)
	case t.n < s.conn.out.size:
		s.conn.sent(t.n, s.want(s.interest|unix.EPOLLOUT))
	default:
		s.conn.sent(t.n, s.want(s.interest&^unix.EPOLLOUT))
	}
}

func (s *rawSocket) pause(paused bool) {
	interest := s.interest &^ unix.EPOLLIN
	if !paused && !s.atEOF {
		interest |= unix.EPOLLIN
	}
	_ = s.want(interest) // changing a registered descriptor needs no memory
}

func (s *rawSocket) want(interest uint32) error {
	if interest == s.interest {
		return nil
	}
	s.interest = interest
	return s.poller.control(unix.EPOLL_CTL_MOD, s.fd, interest)
}

func (s *rawSocket) close(abort bool) {
	if abort {
		_ = unix.SetsockoptLinger(s.fd, unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{Onoff: 1})
	}
	_ = unix.Close(s.detach().fd)
}

// detach comes before any close: a child between fork and exec shares the socket, which
// would keep it in the epoll set.
func (s *rawSocket) detach() Detached {
	fd := s.fd
	_ = s.poller.control(unix.EPOLL_CTL_DEL, fd, 0)
	// A read of it may be waiting in the batch, and the number could be another socket's by then.
	s.poller.sockets[fd], s.fd = nil, -1
	return Detached{fd: fd}
}

func (s *rawSocket) canDetach() bool { return true }
func (s *rawSocket) taken() int      { return 0 }

func (s *rawSocket) endOutput() bool {
	_ = unix.Shutdown(s.fd, unix.SHUT_WR)
	unacknowledged, err := unix.IoctlGetInt(s.fd, unix.SIOCOUTQ)
	return err != nil || unacknowledged <= 1 // the end of the stream counts as one
}
