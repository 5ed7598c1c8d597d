package cli

import (
	"cmp"
	"errors"
	"io"
	"log/slog"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ringproxy/ringproxy/config"
)

const (
	defaultListen = "127.0.0.1:6380"
	// flagPool names the pool that flags describe.
	flagPool = "default"
)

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
	config                                       configFlag
	shards, cluster                              []string
	listen, admin, protocol, logLevel, logFormat string
	watch, open                                  bool
	across                                       crossShardFlags
}

func serveCommand() *cobra.Command {
	var f serveFlags
	cmd := &cobra.Command{
		Use:  "ringproxy",
		Long: rootHelp,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if cmd.Flags().NFlag() == 0 && f.config.path == "" && !f.hasServers() {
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
				r.watched = f.config.path
			}
			return failed(r.run())
		},
	}
	f.config.addTo(cmd)
	cmd.Flags().StringSliceVar(&f.shards, "shards", nil, "serve these `addresses`, separated by commas, with no file")
	cmd.Flags().StringSliceVar(&f.cluster, "cluster", nil, "serve the Redis Cluster that has nodes at these `addresses`, with no file")
	cmd.Flags().StringVar(&f.listen, "listen", defaultListen, "with --shards or --cluster, the `address` for clients")
	cmd.Flags().StringVar(&f.protocol, "protocol", "redis", "with --shards, redis or memcached")
	f.across.addTo(cmd)
	cmd.Flags().StringVar(&f.admin, "admin", "", "the `address` for the status page, metrics and health checks, or off (default "+config.DefaultAdmin+")")
	cmd.Flags().StringVar(&f.logLevel, "log-level", "info", "debug, info, warn or error")
	cmd.Flags().StringVar(&f.logFormat, "log-format", "text", "text or json")
	cmd.Flags().BoolVar(&f.watch, "watch", false, "reload when the file, or one that it names, changes")
	cmd.Flags().BoolVar(&f.open, "open", false, "with --shards or --cluster, let anyone in though the shards have passwords")
	return cmd
}

func (f *serveFlags) hasServers() bool { return len(f.shards)+len(f.cluster) > 0 }

func (f *serveFlags) configure(cmd *cobra.Command) (*config.Config, error) {
	given, servers := cmd.Flags().Changed, "shards"
	if len(f.cluster) > 0 {
		servers = "cluster"
	}
	switch {
	case f.config.path == "" && !f.hasServers():
		return nil, errors.New("nothing to serve: give --config or --shards, or try ringproxy demo")
	case len(f.shards) > 0 && len(f.cluster) > 0:
		return nil, errors.New("give either --shards or --cluster, not both")
	case f.config.path == "" || given(servers) && !given("config"):
		return f.flagConfig()
	case f.hasServers() && given(servers) == given("config"):
		return nil, errors.New("give either --config or --" + servers + ", not both")
	case given("listen") || given("protocol") || given("open"):
		return nil, errors.New("--listen, --protocol and --open go with --shards; with --config, set them in the file")
	case len(f.across.pins) > 0 || given("cross-shard") || f.across.crossShard != string(config.Refuse): // variables too, since pins place keys
		return nil, errors.New("--pin and --cross-shard go with --shards; with --config, set pins and cross_shard in the file")
	}
	cfg, err := f.config.load()
	if err != nil {
		return nil, err
	}
	// The container image sets the variable, which must not open a port that the file closes.
	if given("admin") || cfg.Admin.Listen != config.Off {
		cfg.Admin.Listen = cmp.Or(f.admin, cfg.Admin.Listen)
	}
	return resolveFlags(cfg)
}

func (f *serveFlags) flagConfig() (*config.Config, error) {
	pool := config.Pool{Listen: f.listen, Protocol: config.Protocol(f.protocol), Open: f.open}
	f.across.applyTo(&pool)
	for _, addr := range f.shards {
		pool.Shards = append(pool.Shards, config.Shard{Addr: strings.TrimSpace(addr)})
	}
	for _, addr := range f.cluster {
		pool.Cluster = append(pool.Cluster, config.Shard{Addr: strings.TrimSpace(addr)})
	}
	return resolveFlags(&config.Config{Admin: config.Admin{Listen: f.admin}, Pools: map[string]config.Pool{flagPool: pool}})
}

// resolveFlags words a configuration's problems in terms of the flags that made it.
func resolveFlags(cfg *config.Config) (*config.Config, error) {
	cfg, err := cfg.Resolve()
	if err != nil {
		asFlags := strings.NewReplacer("pools."+flagPool+".pins", "--pin", "pools."+flagPool+".cross_shard", "--cross-shard", "pools."+flagPool+".", "--",
			"admin.listen", "--admin", "].addr", "]", "add users, or say open: true", "use a file with users, or give --open")
		return nil, errors.New(asFlags.Replace(err.Error()))
	}
	return cfg, nil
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
