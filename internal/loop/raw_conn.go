package loop

import (
	"net"
	"syscall"
)

// A RawConn is a connection that no loop serves yet. It has no method that could block one.
type RawConn struct{ nc net.Conn }

// NewRawConn takes over nc.
func NewRawConn(nc net.Conn) RawConn { return RawConn{nc} }

// Close is for one that will not be attached. The zero RawConn is closed.
func (r RawConn) Close() {
	if r.nc != nil {
		_ = r.nc.Close()
	}
}

// Addrs words its two ends. Both ends of a unix socket go by its path.
func (r RawConn) Addrs() (remote, local string) {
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
	return ok
}
