//go:build !linux

package listen

import "syscall"

func bequeathOptions(syscall.RawConn) {}

func steerAway(uintptr) {}
