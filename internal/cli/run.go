package cli

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/pause"
	"github.com/ringproxy/ringproxy/proxy"
)

// A runner runs a proxy until a signal stops it.
type runner struct {
	signals <-chan os.Signal
	log     *slog.Logger
	config  *config.Config // at the start
	latest  atomic.Pointer[config.Config]
	load    func() (*config.Config, error)
	// endsOnHangup makes SIGHUP stop the proxy, in place of reloading it.
	endsOnHangup bool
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
	var stopping sync.WaitGroup
	stopping.Go(func() {
		for <-r.signals == syscall.SIGHUP && !r.endsOnHangup {
			hangups.Send()
		}
		close(hangups)
		r.shutDown(p)
	})
	if err := p.Serve(); err != nil {
		return err
	}
	stopping.Wait()
	return nil
}

// shutDown is cut short by a second signal.
func (r *runner) shutDown(p *proxy.Proxy) {
	r.log.Info("shutting down")
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	go func() {
		for sig := syscall.SIGHUP; sig == syscall.SIGHUP; {
			sig, _ = (<-r.signals).(syscall.Signal)
		}
		cancel()
	}()
	if p.Shutdown(ctx) != nil {
		r.log.Warn("the shutdown was cut short; any clients with unanswered requests were dropped")
	}
}
