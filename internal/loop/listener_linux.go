package loop

import (
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"os"
	"slices"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// maxAccepts keeps a flood of new connections from holding up those that are being served.
const maxAccepts = 64

// A rawListener accepts on the loop, so a connection costs no wake-up and never enters Go's own poller.
// Its connections inherit their options from the listening socket.
type rawListener struct {
	loop    *Loop
	poller  *epoll
	fd      int
	handler Acceptor
	local   string // see accepted
	retry   *Timer
	isReady bool
}

func (p *epoll) listen(l *Loop, nl net.Listener, h Acceptor) Listener {
	sc, ok := nl.(syscall.Conn)
	if !ok {
		return newNetListener(nl, h)
	}
	fd, err := duplicate(sc)
	if err != nil {
		return newNetListener(nl, h)
	}
	r := &rawListener{loop: l, poller: p, fd: fd, handler: h, local: nl.Addr().String()}
	if tcp, ok := nl.Addr().(*net.TCPAddr); !ok {
		r.local += ":0"
	} else if tcp.IP.IsUnspecified() {
		r.local = ""
	}
	_ = nl.Close()
	l.Call(func() {
		p.listeners, r.retry = append(p.listeners, r), l.NewTimer(r.watch)
		r.watch()
	})
	return r
}

func (r *rawListener) watch() {
	if err := r.poller.control(unix.EPOLL_CTL_ADD, r.fd, unix.EPOLLIN); err != nil {
		r.backOff(err)
	}
}

func (r *rawListener) backOff(err error) {
	_ = r.poller.control(unix.EPOLL_CTL_DEL, r.fd, 0)
	r.retry.Set(acceptPause)
	r.handler.CannotAccept(err)
}

func (r *rawListener) acceptWaiting() {
	r.isReady = false
	for range maxAccepts {
		var peer unix.RawSockaddrAny
		size := uint32(unix.SizeofSockaddrAny)
		fd, _, errno := unix.RawSyscall6(unix.SYS_ACCEPT4, uintptr(r.fd), uintptr(unsafe.Pointer(&peer)), uintptr(unsafe.Pointer(&size)),
			unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0, 0)
		switch errno {
		case 0:
			r.handler.Accepted(RawConn{accepted: accepted{fd: int(fd), isOpen: true, on: r.loop, remote: addrOf(&peer), local: r.local}})
		case unix.EAGAIN:
			return
		case unix.EINTR, unix.ECONNABORTED:
		default:
			r.backOff(os.NewSyscallError("accept4", errno))
			return
		}
	}
}

func addrOf(raw *unix.RawSockaddrAny) netip.AddrPort {
	v4, v6 := (*unix.RawSockaddrInet4)(unsafe.Pointer(raw)), (*unix.RawSockaddrInet6)(unsafe.Pointer(raw))
	port := binary.BigEndian.Uint16((*[2]byte)(unsafe.Pointer(&v4.Port))[:])
	switch raw.Addr.Family {
	case unix.AF_INET:
		return netip.AddrPortFrom(netip.AddrFrom4(v4.Addr), port)
	case unix.AF_INET6:
		return netip.AddrPortFrom(netip.AddrFrom16(v6.Addr).Unmap(), port)
	}
	return netip.AddrPort{}
}

func (r *rawListener) Control(f func(fd uintptr)) { f(uintptr(r.fd)) }

func (r *rawListener) Close() error {
	r.loop.Call(func() {
		r.retry.Stop()
		r.poller.listeners = slices.DeleteFunc(r.poller.listeners, func(other *rawListener) bool { return other == r })
		_ = r.poller.control(unix.EPOLL_CTL_DEL, r.fd, 0)
	})
	return os.NewSyscallError("close", unix.Close(r.fd))
}

func (a accepted) addrs() (remote, local string) {
	if !a.remote.IsValid() {
		return a.local, a.local
	}
	if a.local == "" {
		var own unix.RawSockaddrAny
		size := uint32(unix.SizeofSockaddrAny)
		_, _, _ = unix.RawSyscall(unix.SYS_GETSOCKNAME, uintptr(a.fd), uintptr(unsafe.Pointer(&own)), uintptr(unsafe.Pointer(&size)))
		a.local = addrOf(&own).String()
	}
	return a.remote.String(), a.local
}

func (a accepted) refuse(words []byte) {
	if len(words) > 0 {
		_ = unix.Send(a.fd, words, transferFlags)
	}
	_ = unix.Close(a.fd)
}

// netConn gives the descriptor to package net, also when it fails.
func (a accepted) netConn() (net.Conn, error) {
	file := os.NewFile(uintptr(a.fd), "client")
	nc, err := net.FileConn(file)
	return nc, errors.Join(err, file.Close())
}
