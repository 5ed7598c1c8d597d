package config

import (
	"fmt"
	"slices"

	"github.com/ringproxy/ringproxy/internal/endpoint"
	"github.com/ringproxy/ringproxy/ring"
)

// Warnings has a line for each setting of a resolved configuration that has no effect.
func (c *Config) Warnings() []string { return slices.Clone(c.warnings) }

// warnOfIdleSettings takes a default for a setting only if the file has it.
func (p Pool) warnOfIdleSettings(found *problems, path string) {
	listen, _ := endpoint.ParseListen(p.Listen)
	earlier := p.Earlier()
	servers := slices.Concat(p.Shards, p.Cluster, earlier.Shards, earlier.Cluster)
	for _, addr := range p.Sentinel.Addrs {
		servers = append(servers, Shard{Addr: addr})
	}
	usesTLS := slices.ContainsFunc(servers, func(s Shard) bool { return s.login().TLS })
	hasMaster := slices.ContainsFunc(servers, func(s Shard) bool { return s.Master != "" })
	movesKeys := p.Reshard == Auto || p.MigrateFrom != nil
	if i := slices.IndexFunc(p.Shards, func(s Shard) bool { return s.Drain }); i >= 0 && !movesKeys {
		found.warn(fmt.Sprintf("%s.shards[%d].drain", path, i), "moves no key without reshard: auto or migrate_from")
	}
	for _, setting := range []struct {
		key           string
		isSet, isIdle bool
		because       string
	}{
		{"ring.vnodes", p.Ring.VNodes != defaultRing.VNodes, p.Ring.Distribution != ring.Consistent, "under distribution " + string(p.Ring.Distribution)},
		{"ring.unsigned_chars", p.Ring.UnsignedChars, p.Ring.Hash == "" || p.Ring.Hash == "xxh64", "without one of twemproxy's hashes"},
		{"cluster_wait", p.ClusterWait != defaultClusterWait, len(p.Cluster)+len(earlier.Cluster) == 0, "without cluster"},
		{"socket_mode", p.SocketMode != "", listen.Network != "unix", "unless the pool listens on a unix socket"},
		{"shard_tls", p.ShardTLS != ClientTLS{}, !usesTLS, "while no shard has rediss:// or tls: true"},
		{"sentinel", len(p.Sentinel.Addrs) > 0, !hasMaster, "while no shard has a master in place of its addr"},
		{"open", p.Open, len(p.Users) > 0, "in a pool with users, who must still log in"},
		{"eject_after", p.EjectAfter > 0, len(p.Shards) == 1, "with one shard"},
		{"keys_per_second", p.KeysPerSecond != defaultKeysPerSecond, !movesKeys, "without reshard: auto or migrate_from"},
	} {
		if at := path + "." + setting.key; setting.isIdle && (setting.isSet || found.lines[at] != 0) {
			found.warn(at, "has no effect "+setting.because)
		}
	}
}
