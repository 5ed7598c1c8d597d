package config

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/ringproxy/ringproxy/internal/endpoint"
)

const (
	maxWorkers = 1024
	maxSlowlog = 10_000
)

func (c *Config) check(found *problems) {
	if c.Workers < 0 || c.Workers > maxWorkers {
		found.add("workers", "must be from 1 to %d, or 0 for one per CPU", maxWorkers)
	}
	listeners := map[string]string{}
	if c.Admin.Listen != Off {
		checkListen(found, "admin.listen", c.Admin.Listen, listeners)
	}
	c.Etcd.check(found)
	if len(c.Pools) == 0 {
		found.add("pools", "there is no pool; add one under pools, with listen and shards")
	}
	for _, name := range slices.Sorted(maps.Keys(c.Pools)) {
		path := "pools." + name
		checkName(found, path, name)
		checkListen(found, path+".listen", c.Pools[name].Listen, listeners)
		before := len(found.list)
		// What it inherits from the pool would otherwise be reported twice.
		if c.Pools[name].check(found, path); c.Pools[name].MigrateFrom != nil && len(found.list) == before {
			c.Pools[name].checkMigration(found, path)
		}
		c.checkOwnServers(found, name)
		c.Pools[name].warnOfIdleSettings(found, path)
	}
}

func checkListen(found *problems, path, addr string, taken map[string]string) {
	e, err := endpoint.ParseListen(addr)
	switch {
	case addr == "":
		found.add(path, "is missing; add a line such as listen: 127.0.0.1:6380")
	case err != nil:
		found.add(path, "%v", err)
	case taken[e.Address] != "" && !strings.HasSuffix(e.Address, ":0"):
		found.add(path, "%s is already used by %s; choose another port", e, taken[e.Address])
	default:
		taken[e.Address] = path
	}
}

// checkName keeps names fit for replies, logs, labels and locate's output.
func checkName(found *problems, path, name string) {
	unfit := func(r rune) bool { return !unicode.IsPrint(r) || unicode.IsSpace(r) }
	if name == "" || !utf8.ValidString(name) || strings.ContainsFunc(name, unfit) {
		found.add(path, "the name %q must be printable text without spaces", name)
	}
}

func checkChoice[T ~string](found *problems, path string, value T, choices ...T) {
	var names []string
	for _, choice := range choices {
		names = append(names, string(choice))
	}
	if !slices.Contains(choices, value) {
		found.add(path, "%q is not supported; %s", value, suggest(string(value), names))
	}
}

func (p Pool) check(found *problems, path string) {
	checkChoice(found, path+".protocol", p.Protocol, Redis, Memcached)
	if p.Protocol == Memcached {
		p.checkMemcached(found, path)
	}
	if p.DB < 0 {
		found.add(path+".db", "must be at least 0")
	}
	if _, err := strconv.ParseUint(p.SocketMode, 8, 9); err != nil && p.SocketMode != "" {
		found.add(path+".socket_mode", `must be permissions in octal, such as "0660"`)
	}
	checkChoice(found, path+".cross_shard", p.CrossShard, Refuse, Emulate)
	checkChoice(found, path+".scripts", p.Scripts, Unchecked, Checked)
	checkChoice(found, path+".subscriptions", p.Subscriptions, Private, Shared)
	checkChoice(found, path+".reshard", p.Reshard, Manual, Auto)
	if p.KeysPerSecond < 1 {
		found.add(path+".keys_per_second", "must be at least 1")
	}
	checkAbandoned(found, path+".shards", p.Shards)
	if p.Timeout < time.Millisecond {
		found.add(path+".timeout", "must be at least 1ms")
	}
	if p.AddressCheck < 100*time.Millisecond {
		found.add(path+".address_check", "must be at least 100ms")
	}
	checkChoice(found, path+".hot_keys", p.HotKeys, Show, Hide, Off)
	if p.Slowlog.Length < 1 || p.Slowlog.Length > maxSlowlog {
		found.add(path+".slowlog.length", "must be from 1 to %d", maxSlowlog)
	}
	p.checkPlacement(found, path)
	p.checkAccess(found, path)
	checkAllow(found, path+".allow", p.Allow)
	if p.ReplicaReads && len(p.Cluster)+len(p.Earlier().Cluster)+len(p.Sentinel.Addrs) == 0 {
		found.add(path+".replica_reads", "needs cluster or sentinel, which tell where the replicas are")
	}
}

func (p Pool) checkPlacement(found *problems, path string) {
	if len(p.Cluster) > 0 {
		p.checkCluster(found, path)
		return
	}
	if p.ClusterName != "" {
		found.add(path+".cluster_name", "goes only with cluster")
	}
	p.Ring.check(found, path+".ring", onRing(p.Shards))
	p.checkShards(found, path)
	checkPins(found, path+".pins", p.Pins, p.Shards)
}

func (p Pool) checkMemcached(found *problems, path string) {
	const redisOnly = "is for Redis pools only; remove it"
	for _, setting := range []struct {
		key  string
		used bool
	}{
		{"users", len(p.Users) > 0}, {"allow", len(p.Allow) > 0}, {"db", p.DB != 0}, {"cross_shard", p.CrossShard != Refuse},
		{"slowlog", p.Slowlog != defaultSlowlog}, {"sentinel", len(p.Sentinel.Addrs) > 0}, {"address_check", p.AddressCheck != defaultAddressCheck},
		{"subscriptions", p.Subscriptions != Private}, {"scripts", p.Scripts != Unchecked},
		{"pins", slices.ContainsFunc(p.Pins, func(pin Pin) bool { return pin.DB != nil })},
	} {
		if setting.used && setting.key == "pins" {
			found.add(path+".pins", "a pin's db "+redisOnly)
		} else if setting.used {
			found.add(path+"."+setting.key, redisOnly)
		}
	}
	for i, s := range p.Shards {
		if (strings.HasPrefix(s.Addr, "redis") || strings.HasPrefix(s.Addr, "valkey")) && strings.Contains(s.Addr, "://") || strings.Contains(s.Addr, "@") && !strings.HasPrefix(s.Addr, "/") || s.User+s.Password+s.PasswordFile != "" {
			found.add(fmt.Sprintf("%s.shards[%d]", path, i), "a memcached shard is host:port or a socket's path, with no password; for TLS add tls: true")
		}
	}
}
