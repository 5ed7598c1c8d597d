package config

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/ringproxy/ringproxy/internal/endpoint"
	"github.com/ringproxy/ringproxy/ring"
)

const (
	defaultTimeout = 5 * time.Second
	maxWorkers     = 1024
	maxSlowlog     = 10_000
)

var defaultSlowlog = Slowlog{After: 10 * time.Millisecond, Length: 128}

func (p Pool) withDefaults() Pool {
	p.MigrateFrom = p.migrateFromWithDefaults()
	p.Protocol = cmp.Or(p.Protocol, Redis)
	p.Timeout = cmp.Or(p.Timeout, defaultTimeout)
	p.CrossShard = cmp.Or(p.CrossShard, "refuse")
	p.HotKeys = cmp.Or(p.HotKeys, Show)
	p.Slowlog = Slowlog{cmp.Or(p.Slowlog.After, defaultSlowlog.After), cmp.Or(p.Slowlog.Length, defaultSlowlog.Length)}
	p.Ring.Distribution = cmp.Or(p.Ring.Distribution, ring.Consistent)
	if p.Ring.Distribution == ring.Ketama {
		p.Ring.Hash = cmp.Or(p.Ring.Hash, "fnv1a_64")
	}
	p.Ring.VNodes = cmp.Or(p.Ring.VNodes, ring.DefaultVNodes)
	p.Ring.HashTag = cmp.Or(p.Ring.HashTag, "{}")
	p.Limits, p.Users = p.Limits.withDefaults(), slices.Clone(p.Users)
	for i := range p.Users {
		p.Users[i].Name = cmp.Or(p.Users[i].Name, "default")
	}
	p.Pins, p.Allow, p.Shards = slices.Clone(p.Pins), slices.Clone(p.Allow), slices.Clone(p.Shards)
	for i, name := range p.Allow {
		p.Allow[i] = commandName(name)
	}
	for i := range p.Shards {
		s := &p.Shards[i]
		s.Weight = cmp.Or(s.Weight, 1)
		if server, err := s.server(); err == nil {
			s.Name = cmp.Or(s.Name, server)
		}
	}
	return p
}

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

func checkChoice[T ~string](found *problems, path string, value T, choices ...string) {
	if !slices.Contains(choices, string(value)) {
		found.add(path, "%q is not supported; %s", value, suggest(string(value), choices))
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
	checkChoice(found, path+".cross_shard", p.CrossShard, "refuse", "emulate")
	if p.Timeout < time.Millisecond {
		found.add(path+".timeout", "must be at least 1ms")
	}
	checkChoice(found, path+".hot_keys", p.HotKeys, Show, Hide, Off)
	if p.Slowlog.Length < 1 || p.Slowlog.Length > maxSlowlog {
		found.add(path+".slowlog.length", "must be from 1 to %d", maxSlowlog)
	}
	p.Ring.check(found, path+".ring", p.Shards)
	p.checkShards(found, path)
	p.checkAccess(found, path)
	checkPins(found, path+".pins", p.Pins, p.Shards)
	checkAllow(found, path+".allow", p.Allow)
}

func (r Ring) check(found *problems, path string, shards []Shard) {
	checkChoice(found, path+".distribution", r.Distribution, string(ring.Consistent), string(ring.Modula), string(ring.Ketama), string(ring.Rendezvous))
	switch {
	case r.Distribution == ring.Ketama:
		checkChoice(found, path+".hash", r.Hash, ring.TwemproxyHashes()...)
	case r.Distribution == ring.Modula:
		checkChoice(found, path+".hash", cmp.Or(r.Hash, "xxh64"), append(ring.TwemproxyHashes(), "xxh64")...)
	case r.Hash != "":
		found.add(path+".hash", "goes only with distribution ketama or modula")
	}
	if r.Distribution == ring.Rendezvous && slices.ContainsFunc(shards, func(s Shard) bool { return s.Weight > 1 }) {
		found.add(path+".distribution", "rendezvous takes no weights; remove them from the shards")
	}
	if len(r.HashTag) != 2 && r.HashTag != Off {
		found.add(path+".hash_tag", `must be two characters, such as "{}", or off`)
	}
	if r.VNodes < 1 {
		found.add(path+".vnodes", "must be at least 1")
	}
	points := 0.0
	for _, s := range shards {
		points += float64(s.Weight)
	}
	if r.Distribution == ring.Consistent {
		points *= float64(r.VNodes)
	}
	if points > ring.MaxPoints {
		found.add(path+".vnodes", "the ring would have %.0f points and the limit is %d; lower the weights or vnodes", points, ring.MaxPoints)
	}
}

func (p Pool) checkMemcached(found *problems, path string) {
	const redisOnly = "is for Redis pools only; remove it"
	for _, setting := range []struct {
		key  string
		used bool
	}{
		{"users", len(p.Users) > 0}, {"allow", len(p.Allow) > 0}, {"db", p.DB != 0}, {"cross_shard", p.CrossShard != "refuse"},
		{"slowlog", p.Slowlog != defaultSlowlog}, {"sentinel", len(p.Sentinel.Addrs) > 0}, {"pins", slices.ContainsFunc(p.Pins, func(pin Pin) bool { return pin.DB != nil })},
	} {
		if setting.used && setting.key == "pins" {
			found.add(path+".pins", "a pin's db "+redisOnly)
		} else if setting.used {
			found.add(path+"."+setting.key, redisOnly)
		}
	}
	for i, s := range p.Shards {
		if strings.HasPrefix(s.Addr, "redis") && strings.Contains(s.Addr, "://") || strings.Contains(s.Addr, "@") || s.User+s.Password+s.PasswordFile != "" {
			found.add(fmt.Sprintf("%s.shards[%d]", path, i), "a memcached shard is host:port or a socket's path, with no password; for TLS add tls: true")
		}
	}
}
