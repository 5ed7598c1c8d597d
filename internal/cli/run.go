package cli

import (
	"context"
	"crypto/sha256"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/pause"
	"github.com/ringproxy/ringproxy/proxy"
)

const watchInterval = 500 * time.Millisecond

// A runner runs a proxy until a signal stops it.
type runner struct {
	signals <-chan os.Signal
	log     *slog.Logger
	config  *config.Config // at the start
	latest  atomic.Pointer[config.Config]
	// load is for SIGHUP, which stops the proxy if this is nil.
	load func() (*config.Config, error)
	// watched is the file whose changes cause a reload, if any.
	watched string
	bound   func(*proxy.Proxy)
}

func catchSignals() <-chan os.Signal {
	signals := make(chan os.Signal, 4)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	return signals
}

func (r *runner) run() error {
	p, err := proxy.New(r.config, proxy.WithLogger(r.log))
	if err != nil {
		return fmt.Errorf("cannot start: %w", err)
	}
	if r.bound != nil {
		r.bound(p)
	}
	r.latest.Store(r.config)
	// A reload can wait for a silent shard, which a signal to stop must not.
	hangups := pause.NewSignal()
	go r.reloadWhenAsked(p, hangups)
	go func() {
		for <-r.signals == syscall.SIGHUP && r.load != nil {
			hangups.Send()
		}
		close(hangups)
		r.shutDown(p)
	}()
	return p.Serve()
}

func (r *runner) reloadWhenAsked(p *proxy.Proxy, hangups <-chan struct{}) {
	var ticks <-chan time.Time
	if r.watched != "" {
		ticks = time.Tick(watchInterval)
	}
	tried := r.digest()
	for seen := tried; ; {
		select {
		case _, open := <-hangups:
			if !open {
				return
			}
		case <-ticks:
			// Waiting for two equal looks keeps a half-written file from being served.
			previous := seen
			if seen = r.digest(); seen == tried || seen != previous {
				continue
			}
		}
		tried = r.digest()
		var loaded *config.Config
		if p.ReloadFrom(func() (cfg *config.Config, err error) { loaded, err = r.load(); return loaded, err }) == nil {
			r.latest.Store(loaded)
		}
	}
}

// digest goes by content, so it sees a swapped symlink as well as a write.
func (r *runner) digest() string {
	if r.watched == "" {
		return ""
	}
	sum := sha256.New()
	for _, path := range append(r.latest.Load().Files(), r.watched) {
		content, _ := os.ReadFile(path) // a reload reports a file that cannot be read
		sum.Write(content)
	}
	return string(sum.Sum(nil))
}

// shutDown is cut short by a second signal.
func (r *runner) shutDown(p *proxy.Proxy) {
	r.log.Info("shutting down")
	limits := r.latest.Load().Shutdown
	ctx, cancel := context.WithTimeout(context.Background(), limits.Delay+limits.Timeout)
	defer cancel()
	go func() {
		for sig := syscall.SIGHUP; sig == syscall.SIGHUP; {
			sig, _ = (<-r.signals).(syscall.Signal)
		}
		cancel()
	}()
	warn := context.AfterFunc(ctx, func() { r.log.Warn("dropping the clients whose requests are not answered yet") })
	_ = p.Shutdown(ctx) // its one error has just been logged
	warn()
}
