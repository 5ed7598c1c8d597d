package proxy

import (
	"context"
	"errors"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ringproxy/ringproxy/internal/listen"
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
