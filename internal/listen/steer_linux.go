package listen

import (
	"net"

	"golang.org/x/sys/unix"
)

// steerAway sends new connections to the second socket that was bound to the port,
// which is the successor's. If there is no second one, the kernel chooses as before.
func steerAway(l *net.TCPListener) {
	raw, err := l.SyscallConn()
	if err != nil {
		return
	}
	second := unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K, K: 1}
	_ = raw.Control(func(fd uintptr) {
		// Without the filter, only connections that arrive during Close itself are lost.
		_ = unix.SetsockoptSockFprog(int(fd), unix.SOL_SOCKET, unix.SO_ATTACH_REUSEPORT_CBPF, &unix.SockFprog{Len: 1, Filter: &second})
	})
}
