// Reshard prints the figures in docs/resharding.md: it takes the binary from three
// shards to four while clients read.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/ringproxy/ringproxy/internal/admin"
	"github.com/ringproxy/ringproxy/internal/localshard"
	"github.com/ringproxy/ringproxy/internal/metrics"
)

// window is how long clients are measured when there is no migration to wait for.
const window = 3 * time.Second

var (
	binary = flag.String("binary", "bin/ringproxy", "the ringproxy to measure")
	keys   = flag.Int("keys", 1_000_000, "how many keys there are")
)

func main() {
	flag.Parse()
	fmt.Println("| Protocol | `migrate_from` | Keys moved | Seconds | Keys a second | p99 before, ms | p99 meanwhile, ms | Hit rate |")
	fmt.Println("|---|---|--:|--:|--:|--:|--:|--:|")
	for _, p := range protocols {
		for _, how := range [][2]string{{"none", ""}, {"default rate", "20000"}, {"rate lifted", "1000000000"}} {
			row, err := measure(p, how[1])
			if err != nil {
				fmt.Fprintln(os.Stderr, "reshard:", err)
				os.Exit(1)
			}
			fmt.Printf("| %s | %s | %s |\n", p.name, how[0], row)
		}
	}
}

func measure(p protocol, rate string) (row string, err error) {
	dir, err := os.MkdirTemp("", "ringproxy-bench-")
	if err != nil {
		return "", err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	addrs := make([]string, 6) // four shards, the pool and the admin port
	for i := range addrs {
		if addrs[i], err = localshard.FreeAddr(); err != nil {
			return "", err
		}
	}
	for _, addr := range addrs[:4] {
		shard, err := p.start(addr)
		if err != nil {
			return "", err
		}
		defer shard.Kill()
	}
	file := filepath.Join(dir, "ringproxy.yaml")
	write := func(shards []string, more string) error {
		return os.WriteFile(file, fmt.Appendf(nil, "workers: 1\nadmin: {listen: %q}\npools:\n  p: {protocol: %s, listen: %q, shards: [%s]%s}\n",
			addrs[5], p.name, addrs[4], strings.Join(shards, ", "), more), 0o600)
	}
	if err := write(addrs[:3], ""); err != nil {
		return "", err
	}
	proxy, err := localshard.Start(exec.CommandContext(context.Background(), *binary, "-c", file), localshard.Listening(addrs[4]))
	if err != nil {
		return "", err
	}
	defer proxy.Kill()
	if err := p.fill(addrs[4]); err != nil {
		return "", err
	}
	before, err := p.readDuring(addrs[4], func() error { time.Sleep(window); return nil })
	if err != nil {
		return "", err
	}

	more, moved := "", "0 | |"
	if rate != "" {
		more = fmt.Sprintf(", migrate_from: {keys_per_second: %s, shards: [%s]}", rate, strings.Join(addrs[:3], ", "))
	}
	meanwhile, err := p.readDuring(addrs[4], func() error {
		began := time.Now()
		if err := errors.Join(write(addrs[:4], more), proxy.Signal(syscall.SIGHUP)); err != nil || rate == "" {
			time.Sleep(window)
			return err
		}
		n, err := awaitMigration(addrs[5])
		seconds := time.Since(began).Seconds()
		moved = fmt.Sprintf("%d | %.1f | %.0f", n, seconds, float64(n)/seconds)
		return err
	})
	return fmt.Sprintf("%s | %.2f | %.2f | %.2f%%", moved, before.p99(), meanwhile.p99(), meanwhile.hitPercent()), err
}

// awaitMigration returns how many keys the sweep moved.
func awaitMigration(addr string) (int64, error) {
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Minute)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+addr+"/api/status", nil)
	for ; err == nil; time.Sleep(20 * time.Millisecond) {
		var res *http.Response
		if res, err = http.DefaultClient.Do(req); err != nil {
			break
		}
		var status admin.Status
		if err = errors.Join(json.NewDecoder(res.Body).Decode(&status), res.Body.Close()); err == nil {
			if m := status.Pools[0].Migration; m != nil && m.Phase == metrics.Done {
				return m.Moved, nil
			}
		}
	}
	return 0, err
}
