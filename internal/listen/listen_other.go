//go:build !unix

package listen

import (
	"errors"
	"syscall"
)

func sharePort(syscall.RawConn) error {
	return errors.New("reuse_port is not supported on this system")
}

// DescriptorLimit returns 0: this system has no such limit.
func DescriptorLimit() int { return 0 }
