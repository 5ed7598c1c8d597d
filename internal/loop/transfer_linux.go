package loop

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	maxTransfers  = 64
	transferFlags = unix.MSG_DONTWAIT | unix.MSG_NOSIGNAL
)

// A transfer is one read or write of a socket. It never blocks, so it is made without
// telling the Go scheduler.
type transfer struct {
	socket  *rawSocket
	op      uint8
	address unsafe.Pointer // of the bytes, or for opSendmsg of a unix.Msghdr
	length  int

	n     int
	errno unix.Errno
}

func (s *rawSocket) transfer(op uint8, b []byte) transfer {
	return transfer{socket: s, op: op, address: unsafe.Pointer(&b[0]), length: len(b)}
}

// perform makes the transfer by a system call of its own.
func (t *transfer) perform() {
	fd, n := uintptr(t.socket.fd), uintptr(0)
	switch t.op {
	case opRecv:
		n, _, t.errno = unix.RawSyscall6(unix.SYS_RECVFROM, fd, uintptr(t.address), uintptr(t.length), transferFlags, 0, 0)
	case opSend:
		n, _, t.errno = unix.RawSyscall6(unix.SYS_SENDTO, fd, uintptr(t.address), uintptr(t.length), transferFlags, 0, 0)
	case opSendmsg:
		n, _, t.errno = unix.RawSyscall(unix.SYS_SENDMSG, fd, uintptr(t.address), transferFlags)
	}
	t.n = max(int(n), 0)
}

func (t *transfer) mustWait() bool { return t.errno == unix.EAGAIN || t.errno == unix.EINTR }

// A batch is transfers that are made together: reads, or writes, but never both.
type batch struct {
	uring     *uring // nil if there is none to be had
	transfers []transfer
	headers   [maxTransfers]unix.Msghdr
	iovecs    []unix.Iovec
	pieces    [maxPieces][]byte
}

func (b *batch) isFull() bool {
	return len(b.transfers) == maxTransfers || cap(b.iovecs)-len(b.iovecs) < maxPieces
}

func (b *batch) addWrite(s *rawSocket, out *outbox) {
	pieces := out.peek(b.pieces[:0])
	t := s.transfer(opSend, pieces[0])
	if first := len(b.iovecs); len(pieces) > 1 {
		for _, piece := range pieces {
			iovec := unix.Iovec{Base: &piece[0]}
			iovec.SetLen(len(piece))
			b.iovecs = append(b.iovecs, iovec)
		}
		header := &b.headers[len(b.transfers)]
		header.Iov = &b.iovecs[first]
		header.SetIovlen(len(pieces))
		t = transfer{socket: s, op: opSendmsg, address: unsafe.Pointer(header), length: 1}
	}
	b.transfers = append(b.transfers, t)
	clear(pieces)
}

// perform makes the transfers, and then gives each to done.
func (b *batch) perform(done func(*transfer)) {
	made := 0
	if b.uring != nil && len(b.transfers) > 1 {
		if made = b.uring.perform(b.transfers); made < len(b.transfers) {
			b.dropUring()
		}
	}
	for i := made; i < len(b.transfers); i++ {
		b.transfers[i].perform()
	}
	for i := range b.transfers {
		done(&b.transfers[i])
	}
	clear(b.transfers)
	clear(b.iovecs)
	b.transfers, b.iovecs = b.transfers[:0], b.iovecs[:0]
}

func (b *batch) dropUring() {
	if b.uring != nil {
		b.uring.close()
		b.uring = nil
	}
}
