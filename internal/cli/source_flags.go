package cli

import (
	"errors"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ringproxy/ringproxy/config"
)

// flagPool names the pool that flags describe.
const flagPool = "default"

// sourceFlags say which pools a command is about: those of a file, or one that has no file.
type sourceFlags struct {
	file                            configFlag
	shards, cluster, drain, abandon []string
	protocol, reshard               string
	across                          crossShardFlags
}

func (f *sourceFlags) addTo(cmd *cobra.Command) {
	f.file.addTo(cmd)
	cmd.Flags().StringSliceVar(&f.shards, "shards", nil, "in place of a file, the shards' `addresses`, separated by commas")
	cmd.Flags().StringSliceVar(&f.cluster, "cluster", nil, "in place of a file, the `addresses` of some nodes of a Redis Cluster")
	cmd.Flags().StringVar(&f.protocol, "protocol", string(config.Redis), "with --shards, redis or memcached")
	cmd.Flags().StringVar(&f.reshard, "reshard", string(config.Manual), "with --shards, auto moves the keys when the shards or pins have changed")
	cmd.Flags().StringSliceVar(&f.drain, "drain", nil, "with --reshard auto, the `addresses` of shards that are to be emptied")
	cmd.Flags().StringSliceVar(&f.abandon, "abandon", nil, "with --reshard auto, the `addresses` of dead shards, whose keys are given up")
	f.across.addTo(cmd)
}

func (f *sourceFlags) hasServers() bool { return len(f.shards)+len(f.cluster) > 0 }

func (f *sourceFlags) isEmpty() bool { return f.file.path == "" && !f.hasServers() }

// usesFile lets a flag win over the other source's variable.
func (f *sourceFlags) usesFile(cmd *cobra.Command) (bool, error) {
	given, servers := cmd.Flags().Changed, "shards"
	if len(f.cluster) > 0 {
		servers = "cluster"
	}
	switch {
	case f.isEmpty():
		return false, errors.New("give the configuration file with --config, or the shards with --shards")
	case len(f.shards) > 0 && len(f.cluster) > 0:
		return false, errors.New("give either --shards or --cluster, not both")
	case f.file.path == "" || given(servers) && !given("config"):
		return false, nil
	case f.hasServers() && given(servers) == given("config"):
		return false, errors.New("give either --config or --" + servers + ", not both")
	case given("listen") || given("protocol") || given("open"):
		return false, errors.New("--listen, --protocol and --open go with --shards; with --config, set them in the file")
	case len(f.across.pins) > 0 || given("cross-shard") || f.across.crossShard != string(config.Refuse): // variables too, since pins place keys
		return false, errors.New("--pin and --cross-shard go with --shards; with --config, set pins and cross_shard in the file")
	case given("reshard") || f.reshard != string(config.Manual) || len(f.drain)+len(f.abandon) > 0:
		return false, errors.New("--reshard, --drain and --abandon go with --shards; with --config, set them in the file")
	}
	return true, nil
}

// pool returns the one that the flags describe.
func (f *sourceFlags) pool() config.Pool {
	pool := config.Pool{Listen: defaultListen, Protocol: config.Protocol(f.protocol), Shards: shardsAt(f.shards), Cluster: shardsAt(f.cluster)}
	pool.Reshard = config.Reshard(f.reshard)
	for i, shard := range shardsAt(slices.Concat(f.drain, f.abandon)) {
		shard.Drain, shard.Abandon = true, i >= len(f.drain)
		pool.Shards = append(slices.DeleteFunc(pool.Shards, func(s config.Shard) bool { return s.Addr == shard.Addr }), shard)
	}
	f.across.applyTo(&pool)
	return pool
}

func shardsAt(addrs []string) (shards []config.Shard) {
	for _, addr := range addrs {
		shards = append(shards, config.Shard{Addr: strings.TrimSpace(addr)})
	}
	return shards
}

// load is for a command that serves nothing.
func (f *sourceFlags) load(cmd *cobra.Command) (*config.Config, error) {
	switch usesFile, err := f.usesFile(cmd); {
	case err != nil:
		return nil, err
	case usesFile:
		return f.file.load()
	}
	return resolveUnserved(f.pool())
}

// resolveUnserved gives the pool an address that no shard can have.
func resolveUnserved(pool config.Pool) (*config.Config, error) {
	pool.Listen = "127.0.0.1:0"
	return resolvePool(pool, config.Off)
}

func resolvePool(pool config.Pool, admin string) (*config.Config, error) {
	return resolveFlags(&config.Config{Admin: config.Admin{Listen: admin}, Pools: map[string]config.Pool{flagPool: pool}})
}

// resolveFlags words a configuration's problems in terms of the flags that made it.
func resolveFlags(cfg *config.Config) (*config.Config, error) {
	cfg, err := cfg.Resolve()
	if err != nil {
		const pool = "pools." + flagPool + "."
		asFlags := strings.NewReplacer(pool+"pins", "--pin", pool+"cross_shard", "--cross-shard", pool, "--", "admin.listen", "--admin", "].addr", "]",
			"add users, or say open: true", "use a file with users, or give --open")
		return nil, errors.New(asFlags.Replace(err.Error()))
	}
	return cfg, nil
}
