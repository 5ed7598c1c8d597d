package cli

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/admin"
	"github.com/ringproxy/ringproxy/internal/metrics"
)

const statusPoll = 250 * time.Millisecond

func statusCommand() *cobra.Command {
	var addr string
	var wait, asJSON bool
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show a running proxy's shards, load and migration",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			status, err := fetchStatus(cmd.Context(), addr)
			if err == nil && wait {
				status, err = awaitMigrations(cmd.Context(), addr, status, cmd.ErrOrStderr())
			}
			switch {
			case err != nil:
				return failed(err)
			case asJSON:
				encoder := json.NewEncoder(cmd.OutOrStdout())
				encoder.SetIndent("", "  ")
				return failed(encoder.Encode(status))
			}
			return failed(printTable(cmd.OutOrStdout(), statusTable(status)))
		},
	}
	cmd.Flags().StringVar(&addr, "admin", config.DefaultAdmin, "the proxy's admin `address`")
	cmd.Flags().BoolVar(&wait, "wait", false, "show progress until every migration has ended")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON, as /api/status gives it")
	return cmd
}

func fetchStatus(ctx context.Context, addr string) (status admin.Status, err error) {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+strings.TrimPrefix(addr, "http://")+"/api/status", nil)
	if err != nil {
		return status, err
	}
	res, err := (&http.Client{Transport: &http.Transport{DisableKeepAlives: true}}).Do(req)
	if err != nil {
		return status, fmt.Errorf("no proxy answers at %s; give its admin port with --admin: %w", addr, err)
	}
	defer res.Body.Close()
	if err := json.NewDecoder(res.Body).Decode(&status); err != nil {
		return status, fmt.Errorf("%s is not ringproxy's admin port: %s", addr, res.Status)
	}
	return status, nil
}

// awaitMigrations redraws one line on a terminal, and elsewhere writes a line now and then.
func awaitMigrations(ctx context.Context, addr string, status admin.Status, w io.Writer) (_ admin.Status, err error) {
	format, every := "%s\n", 2*time.Second
	if file, ok := w.(*os.File); ok {
		if info, err := file.Stat(); err == nil && info.Mode()&os.ModeCharDevice != 0 {
			format, every = "\r%s\x1b[K", 0
			defer func() { _, _ = fmt.Fprintf(w, format, "") }()
		}
	}
	for shown := (time.Time{}); err == nil; status, err = fetchStatus(ctx, addr) {
		var lines []string
		for _, pool := range status.Pools {
			if pool.Migration != nil && pool.Migration.Phase != metrics.Done {
				lines = append(lines, pool.Name+": "+describeMigration(pool.Migration))
			}
		}
		if lines == nil {
			break
		}
		if time.Since(shown) >= every {
			shown = time.Now()
			_, _ = fmt.Fprintf(w, format, strings.Join(lines, "; "))
		}
		time.Sleep(statusPoll)
	}
	return status, err
}

func describeMigration(m *metrics.Migration) string {
	const width = 24
	filled := int(m.Fraction() * width)
	bar := fmt.Sprintf("[%s%s] %3.0f%%", strings.Repeat("#", filled), strings.Repeat("-", width-filled), 100*m.Fraction())
	switch {
	case m.Phase == metrics.Done:
		return "every key has moved; migrate_from can go"
	case m.Problem != "":
		return bar + "  paused: " + m.Problem
	case m.Phase == metrics.Waiting:
		return "waiting until every proxy is ready for the same plan"
	}
	return fmt.Sprintf("%s  %d keys moved, %.0f a second, %v left", bar, m.Moved, m.KeysPerSecond, time.Duration(m.SecondsLeft+0.5)*time.Second)
}

func statusTable(status admin.Status) string {
	var pools []string
	for _, p := range status.Pools {
		text := fmt.Sprintf("pool %s (%s): %d clients, %d requests, %d errors", p.Name, p.Protocol, p.Clients, p.Requests, p.Errors)
		if reads := p.Hits + p.Misses; reads > 0 {
			text += fmt.Sprintf(", %.1f%% hits", 100*float64(p.Hits)/float64(reads))
		}
		text += "\n  SHARD\tADDRESS\tSTATE\tSHARE\tREQUESTS\tERRORS\n"
		for _, s := range p.Shards {
			state := map[bool]string{true: "up", false: "DOWN"}[s.Up] + map[bool]string{true: ", ejected"}[s.Ejected]
			text += fmt.Sprintf("  %s\t%s\t%s\t%.1f%%\t%d\t%d\n", s.Name, s.Addr, state, 100*s.Share, s.Requests, s.Errors)
		}
		if p.Migration != nil {
			text += "  migration: " + describeMigration(p.Migration) + "\n"
		}
		if p.Problem != "" {
			text += "  fleet: " + p.Problem + "\n"
		}
		pools = append(pools, text)
	}
	return strings.Join(pools, "\n")
}

func printTable(w io.Writer, text string) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	if _, err := io.WriteString(table, text); err != nil {
		return err
	}
	return table.Flush()
}
