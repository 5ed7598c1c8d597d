package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/ringproxy/ringproxy/internal/localshard"
)

const subject, baseline, direct = "ringproxy", "twemproxy", "direct"

// A rig is the shards and the targets in front of them.
type rig struct {
	dir       string
	protocol  string
	shards    []*redis.Client
	servers   []*target // the shards, as processes
	targets   []*target
	processes []*localshard.Process
}

// newRig returns a rig that must be closed, even after an error.
func newRig(s settings, sc scenario) (r *rig, err error) {
	r = &rig{protocol: map[bool]string{false: "redis", true: "memcached"}[sc.memcached]}
	if r.dir, err = os.MkdirTemp("", "ringproxy-bench-"); err != nil {
		return r, err
	}
	var addrs []string
	for i := range sc.shards {
		addrs = append(addrs, fmt.Sprint("127.0.0.1:", s.firstPort+i))
		if err := r.startShard(addrs[i], sc); err != nil {
			return r, err
		}
	}
	if err := r.startRingproxy(s, subject, standard, addrs); err != nil {
		return r, err
	}
	for _, name := range sc.variants(s.variants) {
		if v := variants[name]; !v.tls && !v.cluster || !sc.memcached { // whose load speaks no TLS
			if err := r.startVariant(s, name, sc, addrs); err != nil {
				return r, err
			}
		}
	}
	if err := r.startTwemproxy(addrs); err != nil {
		return r, err
	}
	if sc.shards == 3 && !sc.memcached {
		r.targets = append(r.targets, s.peers...)
	}
	r.targets = append(r.targets, &target{name: direct, addr: addrs[0]})
	return r, nil
}

func (r *rig) target(name string) *target {
	return r.targets[slices.IndexFunc(r.targets, func(t *target) bool { return t.name == name })]
}

// startShard gives the shard every key, so that each target hits whatever its placement.
func (r *rig) startShard(addr string, sc scenario) error {
	start := localshard.Redis
	if sc.memcached {
		start = localshard.Memcached
	}
	process, err := start(addr)
	if err != nil {
		return err
	}
	server := &target{name: addr, addr: addr, pid: process.PID()}
	if r.processes, r.servers = append(r.processes, process), append(r.servers, server); sc.memcached {
		return sc.fillMemcached(server)
	}
	client := redis.NewClient(&redis.Options{Addr: addr})
	r.shards = append(r.shards, client)
	return sc.fill(client)
}

func (sc scenario) fill(client *redis.Client) error {
	ctx, value := context.Background(), strings.Repeat("v", sc.size)
	_, err := client.Pipelined(ctx, func(p redis.Pipeliner) error {
		for i := range sc.keys {
			p.Set(ctx, keyName(i), value, 0)
		}
		return nil
	})
	return err
}

func (r *rig) startVariant(s settings, name string, sc scenario, addrs []string) (err error) {
	v := variants[name]
	if v.cluster {
		if addrs, err = r.startCluster(len(addrs)); err != nil {
			return err
		}
	}
	if v.isEarlier {
		s.binary = s.earlier
	}
	if err := r.startRingproxy(s, name, v, addrs); err != nil || !v.cluster {
		return err
	}
	client := redis.NewClient(&redis.Options{Addr: r.targets[len(r.targets)-1].addr})
	defer client.Close()
	return sc.fill(client)
}

func (r *rig) startCluster(masters int) (addrs []string, err error) {
	var nodes []localshard.Node
	for range masters {
		addr, addrErr := localshard.FreeAddr()
		dir, dirErr := os.MkdirTemp(r.dir, "")
		args, err := localshard.ClusterArgs(dir)
		if err = errors.Join(addrErr, dirErr, err); err != nil {
			return nil, err
		}
		process, err := localshard.Redis(addr, args...)
		if err != nil {
			return nil, err
		}
		r.processes, r.shards = append(r.processes, process), append(r.shards, redis.NewClient(&redis.Options{Addr: addr}))
		addrs, nodes = append(addrs, addr), append(nodes, localshard.Plain(addr))
	}
	return addrs, localshard.FormCluster(nodes, masters)
}

func (r *rig) startRingproxy(s settings, name string, v variant, shards []string) error {
	if v.tls {
		cert, key, err := localshard.Certificate(r.dir)
		if v.setting = fmt.Sprintf("tls: {cert_file: %q, key_file: %q}", cert, key); err != nil {
			return err
		}
	}
	return r.startProxy(&target{name: name, tls: v.tls}, func(listen, admin, file string) (string, []string) {
		return fmt.Sprintf("workers: %d\nlow_latency: %t\nadmin: {listen: %q, profiling: true}\npools:\n  bench: {protocol: %s, listen: %q, %s: [%s], %s}\n",
				v.workers, v.lowLatency, admin, r.protocol, listen, map[bool]string{false: "shards", true: "cluster"}[v.cluster], strings.Join(shards, ", "), v.setting),
			[]string{"env", "RINGPROXY_DRIVER=" + v.driver, s.binary, "--config", file}
	})
}

func (r *rig) startTwemproxy(shards []string) error {
	return r.startProxy(&target{name: baseline}, func(listen, admin, file string) (string, []string) {
		return fmt.Sprintf("bench:\n  listen: %s\n  redis: %t\n  hash: murmur\n  distribution: ketama\n  backlog: 4096\n  servers:\n  - %s:1\n",
				listen, r.protocol == "redis", strings.Join(shards, ":1\n  - ")),
			[]string{"nutcracker", "-c", file, "-a", "127.0.0.1", "-s", strings.TrimPrefix(admin, "127.0.0.1:")}
	})
}

func (r *rig) startProxy(t *target, describe func(listen, admin, file string) (config string, command []string)) (err error) {
	if t.addr, err = localshard.FreeAddr(); err != nil {
		return err
	}
	if t.admin, err = localshard.FreeAddr(); err != nil {
		return err
	}
	file := filepath.Join(r.dir, t.name+".yml")
	config, command := describe(t.addr, t.admin, file)
	if err := os.WriteFile(file, []byte(config), 0o600); err != nil {
		return err
	}
	process, err := localshard.Start(exec.CommandContext(context.Background(), command[0], command[1:]...), localshard.Listening(t.addr))
	if err != nil {
		return err
	}
	r.processes = append(r.processes, process)
	t.pid, r.targets = process.PID(), append(r.targets, t)
	return nil
}

// checkNoMisses makes sure that the values measured were real ones.
func (r *rig) checkNoMisses() error {
	for _, shard := range r.shards {
		info := shard.InfoMap(context.Background(), "stats")
		if misses := info.Item("Stats", "keyspace_misses"); misses != "0" {
			return fmt.Errorf("%s had %q misses: %v", shard.Options().Addr, misses, info.Err()) //nolint:errorlint // may be nil
		}
	}
	return nil
}

func (r *rig) close() {
	for _, shard := range r.shards {
		_ = shard.Close()
	}
	for _, process := range r.processes {
		process.Kill()
	}
	_ = os.RemoveAll(r.dir)
}
