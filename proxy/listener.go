package proxy

import (
	"context"
	"crypto/tls"
	"errors"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/ringproxy/ringproxy/internal/listen"
	"github.com/ringproxy/ringproxy/internal/loop"
	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/relay"
)

var errCrowdedOut = errors.New("private links have taken most of the file descriptors; " + relay.SharingHint)

// A poolListener accepts a pool's clients. A reload can give it to another pool.
type poolListener struct {
	addr     string // as configured
	listener *listen.Listener
	pool     atomic.Pointer[pool]

	started, closed sync.Once
	starting        sync.WaitGroup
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

func (l *poolListener) start(awaitPool func()) {
	l.started.Do(func() { l.starting.Go(func() { awaitPool(); l.accept() }) })
}

// accept uses the first loop, which is where clients gather.
func (l *poolListener) accept() {
	p := l.pool.Load()
	layout := p.routed.Load()
	p.log.Info("pool is listening", "addr", l.listener.Addr().String(), "shards", len(layout.Shards), "fingerprint", layout.Fingerprint)
	l.listener.AcceptOn(p.proxy.loops[0], l)
}

// Accepted implements loop.Acceptor.
func (l *poolListener) Accepted(raw loop.RawConn) { l.pool.Load().admit(raw) }

// CannotAccept implements loop.Acceptor.
func (l *poolListener) CannotAccept(err error) {
	l.pool.Load().log.Warn("cannot accept clients", "error", err)
}

func (l *poolListener) close() {
	l.closed.Do(func() {
		_ = l.listener.Close()
		l.starting.Wait()
	})
}

// admit takes a client from any goroutine, and does not wait.
func (p *pool) admit(raw loop.RawConn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch secure := p.tls.Load(); {
	case p.open.Err() != nil:
		raw.Close()
	case !p.proxy.budget.Admit():
		remote, _ := raw.Addrs()
		raw.Refuse(p.service.TooManyClients())
		var cause error
		if p.proxy.budget.IsCrowdedOut() {
			cause = errCrowdedOut
		}
		p.noteRefusal(remote, metrics.ClientLimit, cause)
	case secure == nil:
		p.relay.Accept(raw)
	default:
		p.beginHandshake(raw, secure)
	}
}

func (p *pool) beginHandshake(raw loop.RawConn, config *tls.Config) {
	p.arriving.Go(func() {
		ctx, cancel := context.WithTimeout(p.open, p.layout.Load().Config.Limits.LoginTimeout)
		defer cancel()
		remote, _ := raw.Addrs()
		secure, err := raw.AcceptTLS(ctx, config)
		if err != nil {
			p.proxy.budget.Leave()
			p.noteRefusal(remote, metrics.TLSHandshake, err)
			return
		}
		p.relay.Accept(secure)
	})
}

func (p *pool) noteRefusal(remote string, why metrics.Drop, err error) {
	p.log.Warn("client refused", "client", remote, "reason", why.String(), "error", err)
	p.relay.CountDrop(why)
}
