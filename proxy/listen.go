package proxy

import (
	"context"
	"errors"
	"io/fs"
	"net"
	"os"
	"syscall"

	"github.com/ringproxy/ringproxy/internal/endpoint"
)

func listen(addr string) (net.Listener, error) {
	e, err := endpoint.ParseListen(addr)
	if err != nil {
		return nil, err
	}
	if e.Network == "unix" {
		removeStaleSocket(e.Address)
	}
	var lc net.ListenConfig
	// Go would listen with multipath TCP, which costs CPU on every packet.
	lc.SetMultipathTCP(false)
	return lc.Listen(context.Background(), e.Network, e.Address)
}

// removeStaleSocket removes what a killed process left at path. Anything else
// there stays, and makes the bind fail.
func removeStaleSocket(path string) {
	if info, err := os.Lstat(path); err != nil || info.Mode().Type() != fs.ModeSocket {
		return
	}
	conn, err := new(net.Dialer).DialContext(context.Background(), "unix", path)
	if err == nil {
		_ = conn.Close()
	} else if errors.Is(err, syscall.ECONNREFUSED) {
		_ = os.Remove(path)
	}
}
