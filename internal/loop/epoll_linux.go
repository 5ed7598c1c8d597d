package loop

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// epoll is the Linux driver. It is level-triggered and reads once an event, so a
// read never has to be repeated just to see EAGAIN.
type epoll struct {
	fd, wakeFD  int
	events      [256]unix.EpollEvent
	ready       int
	sockets     []*rawSocket // by descriptor
	listeners   []*rawListener
	gatherPause gatherPause
	batch       batch
	slots       [maxTransfers][slotSize]byte
}

func newNative(batches bool) (poller, error) {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("epoll_create1", err)
	}
	wakeFD, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		_ = unix.Close(fd)
		return nil, os.NewSyscallError("eventfd", err)
	}
	p := &epoll{fd: fd, wakeFD: wakeFD}
	if p.batch.iovecs = make([]unix.Iovec, 0, 4*maxPieces); batches {
		p.batch.uring, _ = newUring() // the driver does without
	}
	if err := p.control(unix.EPOLL_CTL_ADD, wakeFD, unix.EPOLLIN); err != nil {
		p.close()
		return nil, err
	}
	return p, nil
}

func (p *epoll) control(op, fd int, events uint32) error {
	return os.NewSyscallError("epoll_ctl", unix.EpollCtl(p.fd, op, fd, &unix.EpollEvent{Events: events, Fd: int32(fd)}))
}

func (p *epoll) wait(timeout time.Duration, mayPause bool) {
	if mayPause && timeout != 0 && p.ready < fullTurn && p.gatherPause.pays() {
		// The kernel's timer slack makes this about 50 µs.
		_ = unix.Nanosleep(&unix.Timespec{Nsec: 1000}, nil) // a signal may cut it short
	}
	ms := -1
	if timeout >= 0 {
		ms = int((min(timeout, time.Hour) + time.Millisecond - 1) / time.Millisecond)
	}
	for {
		// Unlike the reads and writes, this call tells the scheduler that it blocks.
		n, err := unix.EpollWait(p.fd, p.events[:], ms)
		if err == nil {
			p.ready = n
			return
		}
		if !errors.Is(err, unix.EINTR) {
			panic(os.NewSyscallError("epoll_wait", err))
		}
		// The turn must not run its timers without having looked at the sockets.
		ms = 0
	}
}

// dispatch cannot mistake a reused descriptor for the one an event was about: sockets are
// attached only afterwards, by listeners and by posted functions.
func (p *epoll) dispatch() {
	p.gatherPause.noteTurn(p.ready)
	for _, event := range p.events[:p.ready] {
		if fd := int(event.Fd); fd >= len(p.sockets) || p.sockets[fd] == nil {
			p.noteOther(fd)
		} else if p.sockets[fd].serve(event.Events); p.batch.isFull() {
			p.batch.perform((*transfer).finishRead)
		}
	}
	p.batch.perform((*transfer).finishRead)
	for _, r := range p.listeners {
		if r.isReady {
			r.loop.run(r.acceptWaiting)
		}
	}
}

func (p *epoll) noteOther(fd int) {
	if fd == p.wakeFD {
		var count [8]byte
		_, _ = unix.Read(p.wakeFD, count[:])
	}
	for _, r := range p.listeners {
		r.isReady = r.isReady || r.fd == fd
	}
}

func (p *epoll) finishSends() { p.batch.perform((*transfer).finishWrite) }

func (p *epoll) driver() Driver {
	if p.batch.uring == nil {
		return Epoll
	}
	return Uring
}

func (p *epoll) wake() {
	var one [8]byte
	binary.NativeEndian.PutUint64(one[:], 1)
	_, _ = unix.Write(p.wakeFD, one[:]) // fails only when the loop is due to wake anyway
}

// attach moves the descriptor out of Go's own poller, which would otherwise wake
// a thread for every packet. A connection without one is served by goroutines.
func (p *epoll) attach(raw RawConn, c *Conn) (socket, error) {
	if raw.accepted.isOpen {
		return p.adopt(raw.accepted.fd, c)
	}
	sc, ok := raw.nc.(syscall.Conn)
	if !ok {
		return newNetSocket(raw.nc, c), nil
	}
	fd, err := duplicate(sc)
	_ = raw.nc.Close()
	if err != nil {
		return nil, err
	}
	return p.adopt(fd, c)
}

func (p *epoll) adopt(fd int, c *Conn) (socket, error) {
	if err := p.control(unix.EPOLL_CTL_ADD, fd, unix.EPOLLIN); err != nil {
		_ = unix.Close(fd)
		return nil, err
	}
	for len(p.sockets) <= fd {
		p.sockets = append(p.sockets, nil)
	}
	p.sockets[fd] = &rawSocket{poller: p, conn: c, fd: fd, interest: unix.EPOLLIN}
	return p.sockets[fd], nil
}

func duplicate(sc syscall.Conn) (fd int, err error) {
	raw, err := sc.SyscallConn()
	if err != nil {
		return 0, fmt.Errorf("taking over a socket: %w", err)
	}
	controlErr := raw.Control(func(old uintptr) { fd, err = unix.FcntlInt(old, unix.F_DUPFD_CLOEXEC, 0) })
	return fd, errors.Join(controlErr, os.NewSyscallError("dup", err))
}

func (p *epoll) close() {
	p.batch.dropUring()
	_ = unix.Close(p.wakeFD)
	_ = unix.Close(p.fd)
}

// CPUTime is what the process has used, or 0 where connections cannot change loops.
func CPUTime() time.Duration {
	var usage unix.Rusage
	_ = unix.Getrusage(unix.RUSAGE_SELF, &usage) // its arguments are valid
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}
