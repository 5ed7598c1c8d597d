package socket

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"net"
	"sync"
	"syscall"
	"time"

	"github.com/ringproxy/ringproxy/internal/loop"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// hastyConnect is how long ConnectHastily waits for an answer to its SYN.
const hastyConnect = time.Second

var errNoAddress = errors.New("no Sentinel or Cluster has told its address yet")

// Connect dials a server, resolving its host name anew.
func Connect(ctx context.Context, t topology.Target) (net.Conn, error) { return connect(ctx, t, false) }

// ConnectHastily is Connect for a server that has been down. The kernel sends a SYN ever
// more rarely, so starting afresh finds sooner that the server is back.
func ConnectHastily(ctx context.Context, t topology.Target) (net.Conn, error) {
	return connect(ctx, t, true)
}

// ConnectForProbe is hasty while the shard is down.
func ConnectForProbe(ctx context.Context, shard *topology.Shard, timeout time.Duration) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	return connect(ctx, shard.Target(), shard.Down() != nil)
}

func connect(ctx context.Context, t topology.Target, hastily bool) (net.Conn, error) {
	conn, err := connectPlain(ctx, t, hastily)
	if err != nil || t.TLSConfig == nil {
		return conn, err
	}
	secure := tls.Client(conn, tlsConfig(t))
	if err := secure.HandshakeContext(ctx); err != nil {
		_ = conn.Close()
		return nil, err
	}
	return secure, nil
}

func connectPlain(ctx context.Context, t topology.Target, hastily bool) (net.Conn, error) {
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
	if err == nil {
		t.NoteDialled(conn.LocalAddr().String())
	}
	return conn, err
}

func tlsConfig(t topology.Target) *tls.Config {
	config := t.TLSConfig.Clone()
	host, _, _ := net.SplitHostPort(t.Address) // a socket's path needs server_name
	config.ServerName = cmp.Or(config.ServerName, host)
	return config
}

// A Dialer connects for the loops, which must not wait. It is a relay.Dialer.
type Dialer struct {
	ctx     context.Context
	stop    context.CancelFunc
	dialing sync.WaitGroup
}

// NewDialer returns one that must be closed.
func NewDialer() *Dialer {
	d := new(Dialer)
	d.ctx, d.stop = context.WithCancel(context.Background())
	return d
}

// Dial returns at once, and calls done on another goroutine.
func (d *Dialer) Dial(target topology.Target, timeout time.Duration, done func(loop.RawConn, error)) {
	ctx, cancel := context.WithTimeout(d.ctx, timeout)
	d.dialing.Go(func() {
		defer cancel()
		nc, err := connectPlain(ctx, target, false)
		if err != nil || target.TLSConfig == nil {
			done(loop.NewRawConn(nc), err)
		} else {
			done(loop.NewRawConn(nc).OfferTLS(ctx, tlsConfig(target)))
		}
	})
}

// Close ends the dials in progress. Dial must not be called again.
func (d *Dialer) Close() {
	d.stop()
	d.dialing.Wait()
}
