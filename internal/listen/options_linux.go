package listen

import (
	"syscall"

	"golang.org/x/sys/unix"
)

// bequeathOptions sets on a listening socket what package net would set on each of its connections.
// Those inherit it, which saves five system calls each.
func bequeathOptions(raw syscall.RawConn) {
	const idleSeconds, probeSeconds, probes = 15, 15, 9
	_ = raw.Control(func(fd uintptr) {
		// Like package net, this does without what a kernel lacks.
		_ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_KEEPALIVE, 1)
		for option, value := range map[int]int{unix.TCP_NODELAY: 1, unix.TCP_KEEPIDLE: idleSeconds, unix.TCP_KEEPINTVL: probeSeconds, unix.TCP_KEEPCNT: probes} {
			_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, option, value)
		}
	})
}

// steerAway sends new connections to the second socket that was bound to the port,
// which is the successor's. If there is no second one, the kernel chooses as before.
func steerAway(fd uintptr) {
	second := unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K, K: 1}
	// Without the filter, only connections that arrive during Close itself are lost.
	_ = unix.SetsockoptSockFprog(int(fd), unix.SOL_SOCKET, unix.SO_ATTACH_REUSEPORT_CBPF, &unix.SockFprog{Len: 1, Filter: &second})
}
