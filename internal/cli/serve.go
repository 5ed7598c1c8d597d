package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/proxy"
)

const (
	defaultListen = "127.0.0.1:6380"
	// flagPool names the pool that flags describe.
	flagPool = "default"
	// drainTime is how long a stopping proxy waits for requests in flight.
	drainTime = 10 * time.Second
)

const rootHelp = `Try it, on three throwaway shards:

  ringproxy demo

ringproxy makes many Redis servers look like one. It hashes each key onto a ring
and pipelines the command to the shard that owns it.

Serve your own shards:

  ringproxy --shards 10.0.0.1:6379,10.0.0.2:6379
  ringproxy --config ringproxy.yaml

Each flag can also come from a variable, such as RINGPROXY_SHARDS for --shards.`

type serveFlags struct {
	config                            configFlag
	shards                            []string
	listen, admin, protocol, logLevel string
}

func serveCommand() *cobra.Command {
	var f serveFlags
	cmd := &cobra.Command{
		Use:  "ringproxy",
		Long: rootHelp,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if cmd.Flags().NFlag() == 0 && f.config.path == "" && len(f.shards) == 0 {
				return cmd.Help()
			}
			var level slog.Level
			if level.UnmarshalText([]byte(f.logLevel)) != nil {
				return errors.New("--log-level must be debug, info, warn or error")
			}
			cfg, err := f.configure(cmd)
			if err != nil {
				return err
			}
			return failed(serve(catchSignals(), cfg, newLogger(cmd.ErrOrStderr(), level), func(*proxy.Proxy) {}))
		},
	}
	f.config.addTo(cmd)
	cmd.Flags().StringSliceVar(&f.shards, "shards", nil, "serve these `addresses`, separated by commas, with no file")
	cmd.Flags().StringVar(&f.listen, "listen", defaultListen, "with --shards, the `address` for clients")
	cmd.Flags().StringVar(&f.protocol, "protocol", "redis", "with --shards, the shards' protocol")
	cmd.Flags().StringVar(&f.admin, "admin", "", "the `address` for metrics and health checks, or off (default "+config.DefaultAdmin+")")
	cmd.Flags().StringVar(&f.logLevel, "log-level", "info", "debug, info, warn or error")
	return cmd
}

func (f *serveFlags) configure(cmd *cobra.Command) (*config.Config, error) {
	given := cmd.Flags().Changed
	switch {
	case f.config.path == "" && len(f.shards) == 0:
		return nil, errors.New("nothing to serve: give --config or --shards, or try ringproxy demo")
	case f.config.path == "" || given("shards") && !given("config"):
		return flagConfig(f.listen, f.admin, f.protocol, f.shards)
	case len(f.shards) > 0 && given("shards") == given("config"):
		return nil, errors.New("give either --config or --shards, not both")
	case given("listen") || given("protocol"):
		return nil, errors.New("--listen and --protocol go with --shards; with --config, set them in the file")
	}
	cfg, err := f.config.load()
	if err != nil {
		return nil, err
	}
	cfg.Admin.Listen = cmp.Or(f.admin, cfg.Admin.Listen)
	return resolveFlags(cfg)
}

func flagConfig(listen, admin, protocol string, addrs []string) (*config.Config, error) {
	pool := config.Pool{Listen: listen, Protocol: protocol}
	for _, addr := range addrs {
		pool.Shards = append(pool.Shards, config.Shard{Addr: strings.TrimSpace(addr)})
	}
	return resolveFlags(&config.Config{Admin: config.Admin{Listen: admin}, Pools: map[string]config.Pool{flagPool: pool}})
}

// resolveFlags words a configuration's problems in terms of the flags that made it.
func resolveFlags(cfg *config.Config) (*config.Config, error) {
	cfg, err := cfg.Resolve()
	if err != nil {
		asFlags := strings.NewReplacer("pools."+flagPool+".", "--", "admin.listen", "--admin", "].addr", "]")
		return nil, errors.New(asFlags.Replace(err.Error()))
	}
	return cfg, nil
}

func newLogger(w io.Writer, level slog.Level) *slog.Logger {
	return slog.New(slog.NewTextHandler(w, &slog.HandlerOptions{Level: level}))
}

func catchSignals() <-chan os.Signal {
	signals := make(chan os.Signal, 4)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	return signals
}

// serve runs a proxy until a signal stops it. A second signal cuts the drain short.
func serve(signals <-chan os.Signal, cfg *config.Config, log *slog.Logger, bound func(*proxy.Proxy)) error {
	p, err := proxy.New(cfg, proxy.WithLogger(log))
	if err != nil {
		return fmt.Errorf("cannot start: %w", err)
	}
	bound(p)
	go func() {
		for <-signals == syscall.SIGHUP {
			log.Warn("SIGHUP ignored: restart the proxy to change its configuration")
		}
		log.Info("shutting down")
		ctx, cancel := context.WithTimeout(context.Background(), drainTime)
		defer cancel()
		go func() { <-signals; cancel() }()
		if err := p.Shutdown(ctx); err != nil {
			log.Warn("clients were dropped before all their requests were answered")
		}
	}()
	return p.Serve()
}
