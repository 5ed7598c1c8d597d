package loop

import (
	"net"
	"net/netip"
	"syscall"
)

// A RawConn is a connection that no loop serves yet. Only its TLS handshakes could block one.
type RawConn struct {
	// It has one of these.
	nc       net.Conn
	accepted accepted

	tls *tlsSession
}

// accepted is a descriptor that package net knows nothing of.
type accepted struct {
	fd     int
	isOpen bool
	on     *Loop
	remote netip.AddrPort // not valid for a unix socket
	local  string         // empty if the listener has many addresses
}

// NewRawConn takes over nc.
func NewRawConn(nc net.Conn) RawConn { return RawConn{nc: nc} }

// Close is for one that will not be attached. The zero RawConn is closed.
func (r RawConn) Close() { r.Refuse(nil) }

// Refuse is Close with a few last words, for which a new socket has room.
func (r RawConn) Refuse(words []byte) {
	if r.accepted.isOpen {
		r.accepted.refuse(words)
	} else if r.nc != nil {
		if len(words) > 0 {
			_, _ = r.nc.Write(words)
		}
		_ = r.nc.Close()
	}
}

func (r RawConn) netConn() (net.Conn, error) {
	if r.accepted.isOpen {
		return r.accepted.netConn()
	}
	return r.nc, nil
}

// Addrs words its two ends. Both ends of a unix socket go by its path.
func (r RawConn) Addrs() (remote, local string) {
	if r.accepted.isOpen {
		return r.accepted.addrs()
	}
	describe := func(addr net.Addr) string {
		if addr == nil || addr.Network() == "unix" {
			return r.nc.LocalAddr().String() + ":0"
		}
		return addr.String()
	}
	return describe(r.nc.RemoteAddr()), describe(r.nc.LocalAddr())
}

// IsMovable reports whether a driver other than Portable will be able to detach it.
func (r RawConn) IsMovable() bool {
	_, ok := r.nc.(syscall.Conn)
	return ok || r.accepted.isOpen
}

// IsOn reports whether l has just accepted it, so that the caller is on that loop and may attach it.
func (r RawConn) IsOn(l *Loop) bool { return r.accepted.on == l }
