package listen

import (
	"testing"

	"golang.org/x/sys/unix"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

func TestConnectionsInheritTheListenersOptions(t *testing.T) {
	l, err := New(t.Context(), "127.0.0.1:0", false)
	testenv.Check(t, err)
	defer func() { _ = l.Close() }()
	testenv.Dial(t, l.Addr().String())
	fd := -1
	testenv.Eventually(t, "it accepts", func() bool {
		l.socket().Control(func(listening uintptr) { fd, _, err = unix.Accept(int(listening)) })
		return err == nil
	})
	defer func() { _ = unix.Close(fd) }()
	for option, want := range map[[2]int]int{
		{unix.IPPROTO_TCP, unix.TCP_NODELAY}: 1, {unix.SOL_SOCKET, unix.SO_KEEPALIVE}: 1, {unix.IPPROTO_TCP, unix.TCP_KEEPIDLE}: 15,
	} {
		if got, err := unix.GetsockoptInt(fd, option[0], option[1]); got != want {
			t.Errorf("option %v is %d, %v", option, got, err)
		}
	}
}
