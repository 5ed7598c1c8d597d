package loop

import (
	"io"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A rawSocket is a non-blocking descriptor under epoll. Its reads and writes
// never block, so they are made without telling the Go scheduler.
type rawSocket struct {
	poller   *epoll
	conn     *Conn
	fd       int
	interest uint32
	atEOF    bool
}

func (s *rawSocket) serve(events uint32) {
	if events&unix.EPOLLOUT != 0 {
		s.conn.Flush()
	}
	switch {
	case events&^unix.EPOLLOUT == 0:
	case s.conn.paused && events&(unix.EPOLLHUP|unix.EPOLLERR) == 0:
	case !s.atEOF:
		s.receive()
	default: // a hang-up or an error, after the input had ended
		s.conn.ended(unix.EPIPE)
	}
}

func (s *rawSocket) receive() {
	space := s.conn.readSpace()
	n, _, errno := unix.RawSyscall6(unix.SYS_RECVFROM, uintptr(s.fd),
		uintptr(unsafe.Pointer(&space[0])), uintptr(len(space)), 0, 0, 0)
	switch {
	case errno == unix.EAGAIN || errno == unix.EINTR:
	case errno != 0:
		s.conn.ended(errno)
	case n > 0:
		s.conn.filled(int(n))
	default:
		s.atEOF = true
		err := s.want(s.interest &^ unix.EPOLLIN)
		if err == nil {
			err = io.EOF
		}
		s.conn.ended(err)
	}
}

func (s *rawSocket) send(out *outbox) (int, error) {
	pieces := out.peek(s.poller.pieces[:0])
	n, errno := s.write(pieces)
	clear(pieces)
	switch {
	case errno == unix.EAGAIN || errno == unix.EINTR:
		n = 0
	case errno != 0:
		return 0, errno
	}
	if n < out.size {
		return n, s.want(s.interest | unix.EPOLLOUT)
	}
	return n, s.want(s.interest &^ unix.EPOLLOUT)
}

func (s *rawSocket) write(pieces [][]byte) (int, unix.Errno) {
	if len(pieces) == 1 {
		n, _, errno := unix.RawSyscall6(unix.SYS_SENDTO, uintptr(s.fd),
			uintptr(unsafe.Pointer(&pieces[0][0])), uintptr(len(pieces[0])), unix.MSG_NOSIGNAL, 0, 0)
		return int(n), errno
	}
	iovecs := s.poller.iovecs[:len(pieces)]
	for i, piece := range pieces {
		iovecs[i].Base = &piece[0]
		iovecs[i].SetLen(len(piece))
	}
	msg := unix.Msghdr{Iov: &iovecs[0]}
	msg.SetIovlen(len(iovecs))
	n, _, errno := unix.RawSyscall(unix.SYS_SENDMSG, uintptr(s.fd), uintptr(unsafe.Pointer(&msg)), unix.MSG_NOSIGNAL)
	clear(iovecs)
	return int(n), errno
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
	// Closing is not enough: a child between fork and exec shares the socket,
	// which would keep it in the epoll set.
	_ = s.poller.control(unix.EPOLL_CTL_DEL, s.fd, 0)
	_ = unix.Close(s.fd)
	s.poller.sockets[s.fd] = nil
}

func (s *rawSocket) endOutput() bool {
	_ = unix.Shutdown(s.fd, unix.SHUT_WR)
	unacknowledged, err := unix.IoctlGetInt(s.fd, unix.SIOCOUTQ)
	return err != nil || unacknowledged <= 1 // the end of the stream counts as one
}
