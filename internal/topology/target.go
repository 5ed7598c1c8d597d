package topology

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"syscall"
	"time"

	"github.com/ringproxy/ringproxy/internal/endpoint"
)

// hastyConnect is how long DialHastily waits for an answer to its SYN.
const hastyConnect = time.Second

var errNoAddress = errors.New("no Sentinel has told its address yet")

// A Target is where a server is now, and how to connect to it.
type Target struct {
	endpoint.Endpoint
	tls *tls.Config
}

// NewTarget uses shardTLS if the endpoint asks for TLS.
func NewTarget(e endpoint.Endpoint, shardTLS *tls.Config) Target {
	if !e.TLS {
		shardTLS = nil
	}
	return Target{e, shardTLS}
}

// Dial connects to the server, resolving its host name anew.
func (t Target) Dial(ctx context.Context) (net.Conn, error) { return t.dial(ctx, false) }

// DialHastily is Dial for a server that has been down. The kernel sends a SYN ever
// more rarely, so starting afresh finds sooner that the server is back.
func (t Target) DialHastily(ctx context.Context) (net.Conn, error) { return t.dial(ctx, true) }

func (t Target) dial(ctx context.Context, hastily bool) (net.Conn, error) {
	if t.Address == "" {
		return nil, errNoAddress
	}
	connecting, cancel := context.WithCancel(ctx)
	defer cancel()
	var d net.Dialer
	if hastily {
		// This runs once the name has been resolved, which may take longer.
		d.Control = func(string, string, syscall.RawConn) error { time.AfterFunc(hastyConnect, cancel); return nil }
	}
	conn, err := d.DialContext(connecting, t.Network, t.Address)
	if err != nil && connecting.Err() != nil {
		return nil, context.DeadlineExceeded
	}
	if err != nil || t.tls == nil {
		return conn, err
	}
	config := t.tls.Clone()
	host, _, _ := net.SplitHostPort(t.Address) // a socket's path needs server_name
	config.ServerName = cmp.Or(config.ServerName, host)
	secure := tls.Client(conn, config)
	if err := secure.HandshakeContext(ctx); err != nil {
		_ = conn.Close()
		return nil, err
	}
	return secure, nil
}

// DialForProbe dials hastily while the shard is down.
func (s *Shard) DialForProbe(ctx context.Context) (net.Conn, error) {
	return s.Target().dial(ctx, s.Down() != nil)
}

// Cause words a network error for clients, without the addresses in it.
func Cause(err error) string {
	if dns, ok := errors.AsType[*net.DNSError](err); ok && dns != nil {
		return "its name does not resolve"
	}
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return errno.Error()
	}
	if timeout, ok := errors.AsType[net.Error](err); ok && timeout.Timeout() {
		return "timed out"
	}
	if errors.Is(err, io.EOF) {
		return "it closed the connection"
	}
	if op, ok := errors.AsType[*net.OpError](err); ok {
		return op.Err.Error()
	}
	return err.Error()
}
