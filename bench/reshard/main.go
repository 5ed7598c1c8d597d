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
	"strings"
	"time"

	"github.com/ringproxy/ringproxy/internal/admin"
	"github.com/ringproxy/ringproxy/internal/metrics/export"
)

// window is how long clients are measured when there is no migration to wait for.
const window = 3 * time.Second

var (
	binary = flag.String("binary", "bin/ringproxy", "the ringproxy to measure")
	keys   = flag.Int("keys", 1_000_000, "how many keys there are")
	only   = flag.String("run", "", "only the rows whose protocol and way, as in \"redis rate lifted\", contain this; or \"group\"")
)

func main() {
	flag.Parse()
	fmt.Println("| Protocol | `migrate_from` | Keys moved | Seconds | Keys a second | p99 before, ms | p99 meanwhile, ms | Hit rate |")
	fmt.Println("|---|---|--:|--:|--:|--:|--:|--:|")
	for _, p := range protocols {
		for _, how := range [][2]string{{"none", ""}, {"default rate", "20000"}, {"rate lifted", "1000000000"}} {
			if !strings.Contains(p.name+" "+how[0], *only) {
				continue
			}
			row, err := measure(p, how[1])
			exitOn(err)
			fmt.Printf("| %s | %s | %s |\n", p.name, how[0], row)
		}
	}
	if *only == "" || *only == "group" {
		before, meanwhile, err := groupWait()
		exitOn(err)
		fmt.Printf("\nA script on a group of %d keys took up to %d ms before, and %d ms meanwhile.\n", groupKeys, before.Milliseconds(), meanwhile.Milliseconds())
	}
}

func exitOn(err error) {
	if err != nil {
		fmt.Fprintln(os.Stderr, "reshard:", err)
		os.Exit(1)
	}
}

func measure(p protocol, rate string) (row string, err error) {
	r, err := startRig(p, 3)
	if err != nil {
		return "", err
	}
	defer r.stop()
	if err := p.fill(r.pool); err != nil {
		return "", err
	}
	before, err := p.readDuring(r.pool, func() error { time.Sleep(window); return nil })
	if err != nil {
		return "", err
	}

	more, moved := "", "0 | |"
	if rate != "" {
		more = migrateFrom(rate, r.shards[:3])
	}
	meanwhile, err := p.readDuring(r.pool, func() error {
		began := time.Now()
		if err := r.reload(r.shards, more); err != nil || rate == "" {
			time.Sleep(window)
			return err
		}
		n, err := awaitMigration(r.admin)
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
			if m := status.Pools[0].Migration; m != nil && m.Phase == export.Done {
				return m.Moved, nil
			}
		}
	}
	return 0, err
}
