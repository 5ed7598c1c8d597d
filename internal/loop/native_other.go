//go:build !linux

package loop

import "time"

func newNative(bool) (poller, error) { return newPortable(), nil }

// CPUTime is what the process has used, or 0 where connections cannot change loops.
func CPUTime() time.Duration { return 0 }
