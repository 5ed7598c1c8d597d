package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/ringproxy/ringproxy/internal/localshard"
)

const baseline = "twemproxy"

// A rig is the shards and the targets in front of them.
type rig struct {
	dir       string
	protocol  string
	shards    []*redis.Client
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
	if err := r.startRingproxy(s, addrs); err != nil {
		return r, err
	}
	if err := r.startTwemproxy(addrs); err != nil {
		return r, err
	}
	r.targets = append(append(r.targets, s.peers...), &target{name: "direct", addr: addrs[0]})
	return r, nil
}

// startShard gives the shard every key, so that each target hits whatever its placement.
func (r *rig) startShard(addr string, sc scenario) error {
	if sc.memcached {
		process, err := localshard.Memcached(addr)
		if err != nil {
			return err
		}
		r.processes = append(r.processes, process)
		return sc.fillMemcached(addr)
	}
	process, err := localshard.Redis(addr)
	if err != nil {
		return err
	}
	client := redis.NewClient(&redis.Options{Addr: addr})
	r.processes, r.shards = append(r.processes, process), append(r.shards, client)
	ctx, value := context.Background(), strings.Repeat("v", sc.size)
	_, err = client.Pipelined(ctx, func(p redis.Pipeliner) error {
		for i := range sc.keys {
			p.Set(ctx, fmt.Sprintf("key:%012d", i), value, 0)
		}
		return nil
	})
	return err
}

func (r *rig) startRingproxy(s settings, shards []string) error {
	return r.startProxy("ringproxy", func(listen, spare, file string) (string, []string) {
		return fmt.Sprintf("workers: %d\nadmin: {listen: %q}\npools:\n  bench:\n    protocol: %s\n    listen: %s\n    shards:\n    - %s\n",
				s.workers, spare, r.protocol, listen, strings.Join(shards, "\n    - ")),
			[]string{s.binary, "--config", file}
	})
}

func (r *rig) startTwemproxy(shards []string) error {
	return r.startProxy(baseline, func(listen, spare, file string) (string, []string) {
		return fmt.Sprintf("bench:\n  listen: %s\n  redis: %t\n  hash: murmur\n  distribution: ketama\n  backlog: 4096\n  servers:\n  - %s:1\n",
				listen, r.protocol == "redis", strings.Join(shards, ":1\n  - ")),
			[]string{"nutcracker", "-c", file, "-a", "127.0.0.1", "-s", strings.TrimPrefix(spare, "127.0.0.1:")}
	})
}

func (r *rig) startProxy(name string, describe func(listen, spare, file string) (config string, command []string)) error {
	listen, err := localshard.FreeAddr()
	if err != nil {
		return err
	}
	spare, err := localshard.FreeAddr()
	if err != nil {
		return err
	}
	file := filepath.Join(r.dir, name+".yml")
	config, command := describe(listen, spare, file)
	if err := os.WriteFile(file, []byte(config), 0o600); err != nil {
		return err
	}
	process, err := localshard.Start(exec.CommandContext(context.Background(), command[0], command[1:]...), localshard.Listening(listen))
	if err != nil {
		return err
	}
	r.processes = append(r.processes, process)
	r.targets = append(r.targets, &target{name: name, addr: listen, pid: process.PID()})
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
