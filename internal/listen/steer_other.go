//go:build !linux

package listen

import "net"

func steerAway(*net.TCPListener) {}
