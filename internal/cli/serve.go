package cli

import (
	"cmp"
	"errors"
	"io"
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/ringproxy/ringproxy/config"
)

const defaultListen = "127.0.0.1:6380"

const rootHelp = `Try it, on three throwaway shards:

  ringproxy demo

ringproxy makes many Redis or memcached servers look like one. It hashes each key
onto a ring and pipelines the command to the shard that owns it.

Serve your own shards:

  ringproxy --shards 10.0.0.1:6379,10.0.0.2:6379
  ringproxy --cluster node-1:6379,node-2:6379
  ringproxy --config ringproxy.yaml

Each flag can also come from a variable, such as RINGPROXY_SHARDS for --shards.`

type serveFlags struct {
	sourceFlags
	listen, admin, logLevel, logFormat string
	watch, open                        bool
}

func serveCommand() *cobra.Command {
	var f serveFlags
	cmd := &cobra.Command{
		Use:  "ringproxy",
		Long: rootHelp,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if cmd.Flags().NFlag() == 0 && f.isEmpty() {
				return cmd.Help()
			}
			r := runner{signals: catchSignals(), load: func() (*config.Config, error) { return f.configure(cmd) }}
			var err error
			if r.log, err = f.logger(cmd.ErrOrStderr()); err != nil {
				return err
			}
			if r.config, err = r.load(); err != nil {
				return err
			}
			if f.watch {
				r.watched = f.file.path
			}
			return failed(r.run())
		},
	}
	f.addTo(cmd)
	cmd.Flags().StringVar(&f.listen, "listen", defaultListen, "with --shards or --cluster, the `address` for clients")
	cmd.Flags().StringVar(&f.admin, "admin", "", "the `address` for the status page, metrics and health checks, or off (default "+config.DefaultAdmin+")")
	cmd.Flags().StringVar(&f.logLevel, "log-level", "info", "debug, info, warn or error")
	cmd.Flags().StringVar(&f.logFormat, "log-format", "text", "text or json")
	cmd.Flags().BoolVar(&f.watch, "watch", false, "reload when the file, or one that it names, changes")
	cmd.Flags().BoolVar(&f.open, "open", false, "with --shards or --cluster, let anyone in though the shards have passwords")
	return cmd
}

func (f *serveFlags) configure(cmd *cobra.Command) (*config.Config, error) {
	switch usesFile, err := f.usesFile(cmd); {
	case f.isEmpty():
		return nil, errors.New("nothing to serve: give --config or --shards, or try ringproxy demo")
	case err != nil:
		return nil, err
	case !usesFile:
		pool := f.pool()
		pool.Listen, pool.Open = f.listen, f.open
		return resolvePool(pool, f.admin)
	}
	cfg, err := f.file.load()
	if err != nil {
		return nil, err
	}
	// The container image sets the variable, which must not open a port that the file closes.
	if cmd.Flags().Changed("admin") || cfg.Admin.Listen != config.Off {
		cfg.Admin.Listen = cmp.Or(f.admin, cfg.Admin.Listen)
	}
	return resolveFlags(cfg)
}

func (f *serveFlags) logger(w io.Writer) (*slog.Logger, error) {
	var level slog.Level
	if level.UnmarshalText([]byte(f.logLevel)) != nil {
		return nil, errors.New("--log-level must be debug, info, warn or error")
	}
	switch options := (&slog.HandlerOptions{Level: level}); f.logFormat {
	case "text":
		return slog.New(slog.NewTextHandler(w, options)), nil
	case "json":
		return slog.New(slog.NewJSONHandler(w, options)), nil
	}
	return nil, errors.New("--log-format must be text or json")
}
