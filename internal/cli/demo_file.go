package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"sync"

	"github.com/ringproxy/ringproxy/config"
)

const (
	demoFile = "ringproxy-demo.yaml"
	demoHead = `# ringproxy demo serves this file, reloads it when it changes, and deletes it at the end.
# It starts a throwaway shard for each variable like those below.
pools:
  default:
    protocol: %s
    listen: %s
    reshard: auto
    shards:
`
	maxDemoShards = 16
)

var demoVariable = regexp.MustCompile(`\$\{(SHARD_\w+)\}`)

func demoLine(name string) string {
	return fmt.Sprintf(`    - {name: %s, addr: "${SHARD_%s}"}`, name, strings.ToUpper(name))
}

// A demo is the file that the demo serves, and the shards that it names.
type demo struct {
	listen, admin, protocol string
	across                  crossShardFlags
	start                   shardStarter
	path                    string // empty if no file could be written

	mu       sync.Mutex
	started  []string // variables
	cleanUps []func()
	isClosed bool
}

// open makes the file in the working directory, or else among the temporary ones.
func (d *demo) open() (*config.Config, error) {
	if _, err := resolvePool(d.flagsPool(), d.admin); err != nil {
		return nil, err
	}
	text := fmt.Sprintf(demoHead, d.protocol, fmt.Sprintf("%q", d.listen))
	for _, name := range []string{"a", "b", "c"} {
		text += demoLine(name) + "\n"
	}
	file, err := os.OpenFile(demoFile, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		file, err = os.CreateTemp("", "ringproxy-demo-*.yaml")
	}
	if err == nil {
		d.path = file.Name()
		d.cleanUps = append(d.cleanUps, removeAtExit(d.path))
		_, err = file.WriteString(text)
		if err = errors.Join(err, file.Close()); err != nil {
			return nil, failed(err)
		}
	}
	cfg, err := d.parse([]byte(text))
	return cfg, failed(err)
}

// flagsPool is for finding a wrong flag before anything is started.
func (d *demo) flagsPool() config.Pool {
	pool := config.Pool{Listen: d.listen, Protocol: config.Protocol(d.protocol)}
	for _, name := range []string{"a", "b", "c"} {
		pool.Shards = append(pool.Shards, config.Shard{Name: name, Addr: name + ":1"})
	}
	d.across.applyTo(&pool)
	return pool
}

func (d *demo) load() (*config.Config, error) {
	text, err := os.ReadFile(d.path)
	if err != nil {
		return nil, err
	}
	return d.parse(text)
}

func (d *demo) parse(text []byte) (*config.Config, error) {
	for _, match := range demoVariable.FindAllSubmatch(text, -1) {
		if err := d.startShard(string(match[1])); err != nil {
			return nil, fmt.Errorf("cannot start a demo shard: %w", err)
		}
	}
	cfg, err := config.Parse(demoFile, text)
	if err != nil {
		return nil, err
	}
	if pool, ok := cfg.Pools[flagPool]; ok {
		if pool.Pins = append(pool.Pins, d.across.pins...); d.across.crossShard != string(config.Refuse) {
			pool.CrossShard = config.CrossShard(d.across.crossShard)
		}
		cfg.Pools[flagPool] = pool
	}
	cfg.Admin.Listen = d.admin
	return resolveFlags(cfg)
}

func (d *demo) startShard(variable string) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	switch {
	case slices.Contains(d.started, variable):
		return nil
	case d.isClosed || len(d.started) == maxDemoShards:
		return fmt.Errorf("it starts at most %d", maxDemoShards)
	}
	addr, stop, err := d.start()
	if err != nil {
		return err
	}
	d.started, d.cleanUps = append(d.started, variable), append(d.cleanUps, stop)
	return os.Setenv(variable, addr)
}

func (d *demo) close() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.isClosed = true
	for _, cleanUp := range d.cleanUps {
		cleanUp()
	}
}

// removeAtExit returns a function that removes a file. If this process is killed, a shell that
// is waiting for its pipe to close does so instead.
func removeAtExit(path string) (remove func()) {
	shell := exec.CommandContext(context.Background(), "/bin/sh", "-c", `trap '' HUP INT; read -r _; /bin/rm -f -- "$0"`, path)
	pipe, err := shell.StdinPipe()
	if err == nil {
		err = shell.Start()
	}
	return func() {
		if err == nil {
			_ = pipe.Close()
			_ = shell.Wait()
		}
		_ = os.Remove(path) // the shell has, if there is one
	}
}
