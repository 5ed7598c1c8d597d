package loop

import (
	"net"
	"testing"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

type addrsOfClients chan [2]string

func (a addrsOfClients) CannotAccept(err error) { a <- [2]string{err.Error()} }

func (a addrsOfClients) Accepted(raw RawConn) {
	remote, local := raw.Addrs()
	a <- [2]string{remote, local}
	raw.Refuse([]byte("-full\r\n"))
}

func TestAListenerNamesBothEndsAndStopsWhenClosed(t *testing.T) {
	onEachDriver(t, func(t *testing.T, l *Loop) {
		for network, addr := range map[string]string{"tcp": "127.0.0.1:0", "unix": t.TempDir() + "/s"} {
			nl, err := new(net.ListenConfig).Listen(t.Context(), network, addr)
			testenv.Check(t, err)
			if unix, ok := nl.(*net.UnixListener); ok {
				unix.SetUnlinkOnClose(false)
			}
			seen := make(addrsOfClients, 1)
			listener := l.Listen(nl, seen)
			c := testenv.Dial(t, nl.Addr().String())
			want := [2]string{c.LocalAddr().String(), nl.Addr().String()}
			if network == "unix" {
				want = [2]string{addr + ":0", addr + ":0"}
			}
			if got := <-seen; got != want {
				t.Errorf("got %q, want %q", got, want)
			}
			c.Expect("-full")
			c.ExpectClosed()
			testenv.Check(t, listener.Close())
			if _, err := new(net.Dialer).DialContext(t.Context(), network, nl.Addr().String()); err == nil {
				t.Error("it still listens")
			}
		}
	})
}
