//go:build !linux

package loop

func newNative(bool) (poller, error) { return newPortable(), nil }
