package proxy

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ringproxy/ringproxy/internal/listen"
	"github.com/ringproxy/ringproxy/internal/loop"
	"github.com/ringproxy/ringproxy/internal/metrics"
)

// acceptPause follows a failed accept, such as one for want of descriptors.
const acceptPause = 50 * time.Millisecond

// A poolListener accepts a pool's clients. A reload can give it to another pool.
type poolListener struct {
	addr     string // as configured
	listener *listen.Listener
	pool     atomic.Pointer[pool]

	started, closed sync.Once
	accepting       sync.WaitGroup
}

func (p *Proxy) listenerFor(old *setup, name, addr string) (*poolListener, error) {
	for _, l := range old.listeners {
		if l.addr == addr && (!strings.HasSuffix(addr, ":0") || l.pool.Load().name == name) {
			return l, nil
		}
	}
	listener, err := listen.New(context.Background(), addr, old.config.ReusePort)
	if err != nil {
		return nil, err
	}
	return &poolListener{addr: addr, listener: listener}, nil
}

func (l *poolListener) start(probed <-chan struct{}) {
	l.started.Do(func() { l.accepting.Go(func() { <-probed; l.accept() }) })
}

func (l *poolListener) accept() {
	layout := l.pool.Load().routed.Load()
	l.pool.Load().log.Info("pool is listening", "addr", l.listener.Addr().String(), "shards", len(layout.Shards), "fingerprint", layout.Fingerprint)
	for {
		nc, err := l.listener.Accept()
		switch {
		case err == nil:
			l.pool.Load().admit(nc)
		case errors.Is(err, net.ErrClosed):
			return
		default:
			l.pool.Load().log.Warn("cannot accept clients", "error", err)
			time.Sleep(acceptPause)
		}
	}
}

func (l *poolListener) close() {
	l.closed.Do(func() {
		_ = l.listener.Close()
		l.accepting.Wait()
	})
}

// admit takes a client from any goroutine.
func (p *pool) admit(nc net.Conn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch secure := p.tls.Load(); {
	case p.open.Err() != nil:
		_ = nc.Close()
	case !p.proxy.budget.Admit():
		p.refuse(nc, metrics.ClientLimit, nil)
	case secure == nil:
		p.relay.Accept(loop.NewRawConn(nc))
	default:
		p.arriving.Go(func() { p.handshake(tls.Server(nc, secure)) })
	}
}

func (p *pool) handshake(secure *tls.Conn) {
	ctx, cancel := context.WithTimeout(p.open, p.layout.Load().Config.Limits.LoginTimeout)
	defer cancel()
	if err := secure.HandshakeContext(ctx); err != nil {
		p.proxy.budget.Leave()
		p.refuse(secure.NetConn(), metrics.TLSHandshake, err)
		return
	}
	p.relay.Accept(loop.NewRawConn(secure))
}

func (p *pool) refuse(nc net.Conn, why metrics.Drop, err error) {
	if why == metrics.ClientLimit {
		_, _ = nc.Write(p.service.TooManyClients()) // a new socket has room for it
	}
	p.log.Warn("client refused", "client", fmt.Sprint(nc.RemoteAddr()), "reason", why.String(), "error", err)
	p.relay.CountDrop(why)
	_ = nc.Close()
}
