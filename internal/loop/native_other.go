//go:build !linux

package loop

import (
	"errors"
	"net"
	"time"
)

func newNative(bool) (poller, error) { return newPortable(), nil }

func discardPages([]byte) {}

// CPUTime is what the process has used, or 0 where connections cannot change loops.
func CPUTime() time.Duration { return 0 }

// No driver here makes an accepted.

func (accepted) addrs() (remote, local string) { return "", "" }
func (accepted) refuse([]byte)                 {}
func (accepted) netConn() (net.Conn, error)    { return nil, errors.ErrUnsupported }
