//go:build !linux

package loop

func newNative() (poller, error) { return newPortable(), nil }
