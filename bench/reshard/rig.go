package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/ringproxy/ringproxy/internal/localshard"
)

// A rig is four servers, and the binary in front of some of them.
type rig struct {
	protocol
	shards           []string
	pool, admin, dir string
	// processes ends with the proxy.
	processes []*localshard.Process
}

func startRig(p protocol, shardsInUse int) (r *rig, err error) {
	r = &rig{protocol: p}
	defer func() {
		if err != nil {
			r.stop()
		}
	}()
	if r.dir, err = os.MkdirTemp("", "ringproxy-bench-"); err != nil {
		return r, err
	}
	addrs := make([]string, 6)
	for i := range addrs {
		if addrs[i], err = localshard.FreeAddr(); err != nil {
			return r, err
		}
	}
	r.shards, r.pool, r.admin = addrs[:4], addrs[4], addrs[5]
	for _, addr := range r.shards {
		if err := r.keep(p.start(addr)); err != nil {
			return r, err
		}
	}
	if err := r.write(r.shards[:shardsInUse], ""); err != nil {
		return r, err
	}
	return r, r.keep(localshard.Start(exec.CommandContext(context.Background(), *binary, "-c", r.file()), localshard.Listening(r.pool)))
}

func (r *rig) keep(process *localshard.Process, err error) error {
	if err == nil {
		r.processes = append(r.processes, process)
	}
	return err
}

func (r *rig) stop() {
	for _, process := range r.processes {
		process.Kill()
	}
	_ = os.RemoveAll(r.dir) // it is among the temporary files
}

func (r *rig) file() string { return filepath.Join(r.dir, "ringproxy.yaml") }

func (r *rig) write(shards []string, more string) error {
	return os.WriteFile(r.file(), fmt.Appendf(nil, "workers: 1\nadmin: {listen: %q}\npools:\n  p: {protocol: %s, listen: %q, shards: [%s]%s}\n",
		r.admin, r.name, r.pool, strings.Join(shards, ", "), more), 0o600)
}

func (r *rig) reload(shards []string, more string) error {
	if err := r.write(shards, more); err != nil {
		return err
	}
	return r.processes[len(r.processes)-1].Signal(syscall.SIGHUP)
}

func migrateFrom(rate string, shards []string) string {
	return fmt.Sprintf(", migrate_from: {keys_per_second: %s, shards: [%s]}", rate, strings.Join(shards, ", "))
}
