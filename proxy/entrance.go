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
	"github.com/ringproxy/ringproxy/internal/metrics"
)

// acceptPause follows a failed accept, such as one for want of descriptors.
const acceptPause = 50 * time.Millisecond

// An entrance is a listener for clients. A reload can give it to another pool.
type entrance struct {
	addr     string // as configured
	listener *listen.Listener
	pool     atomic.Pointer[pool]

	started, closed sync.Once
	accepting       sync.WaitGroup
}

func (p *Proxy) entranceFor(old *setup, name, addr string) (*entrance, error) {
	for _, e := range old.entrances {
		if e.addr == addr && (!strings.HasSuffix(addr, ":0") || e.pool.Load().name == name) {
			return e, nil
		}
	}
	listener, err := listen.New(context.Background(), addr, old.config.ReusePort)
	if err != nil {
		return nil, err
	}
	return &entrance{addr: addr, listener: listener}, nil
}

func (e *entrance) start(studied <-chan struct{}) {
	e.started.Do(func() { e.accepting.Go(func() { <-studied; e.accept() }) })
}

func (e *entrance) accept() {
	layout := e.pool.Load().layout.Load()
	e.pool.Load().log.Info("pool is listening", "addr", e.listener.Addr().String(), "shards", len(layout.Shards), "fingerprint", layout.Fingerprint)
	for {
		nc, err := e.listener.Accept()
		switch {
		case err == nil:
			e.pool.Load().admit(nc)
		case errors.Is(err, net.ErrClosed):
			return
		default:
			e.pool.Load().log.Warn("cannot accept clients", "error", err)
			time.Sleep(acceptPause)
		}
	}
}

func (e *entrance) close() {
	e.closed.Do(func() {
		_ = e.listener.Close()
		e.accepting.Wait()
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
		p.relay.Accept(nc)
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
	p.relay.Accept(secure)
}

func (p *pool) refuse(nc net.Conn, why metrics.Drop, err error) {
	if why == metrics.ClientLimit {
		_, _ = nc.Write(p.service.TooManyClients()) // a new socket has room for it
	}
	p.log.Warn("client refused", "client", fmt.Sprint(nc.RemoteAddr()), "reason", why.String(), "error", err)
	p.relay.CountDrop(why)
	_ = nc.Close()
}
