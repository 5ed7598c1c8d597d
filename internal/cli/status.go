package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/admin"
	"github.com/ringproxy/ringproxy/internal/doctor"
	"github.com/ringproxy/ringproxy/internal/endpoint"
	"github.com/ringproxy/ringproxy/internal/metrics/export"
)

const (
	statusPoll = 250 * time.Millisecond
	// noticeTime outlasts the two looks that a proxy with --watch takes at a new file.
	noticeTime = 3 * watchInterval
)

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
			if err == nil && wait && !slices.ContainsFunc(status.Pools, func(p admin.PoolStatus) bool { return p.Migration != nil }) {
				_, _ = fmt.Fprintln(cmd.ErrOrStderr(), "No pool has keys to move, so there was nothing to wait for. Has the proxy reloaded?")
			}
			switch {
			case err != nil:
				return failed(err)
			case asJSON:
				return failed(printJSON(cmd.OutOrStdout(), status))
			}
			return failed(printTable(cmd.OutOrStdout(), statusTable(status)))
		},
	}
	cmd.Flags().StringVar(&addr, "admin", config.DefaultAdmin, "the proxy's admin `address`")
	cmd.Flags().BoolVar(&wait, "wait", false, "show progress until every migration has ended")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON, as /api/status gives it")
	return cmd
}

func printJSON[T admin.Status | doctor.Report](w io.Writer, report T) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	return encoder.Encode(report)
}

func fetchStatus(ctx context.Context, addr string) (status admin.Status, err error) {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+endpoint.WithHost(strings.TrimPrefix(addr, "http://"))+"/api/status", nil)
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
	for began, shown := time.Now(), (time.Time{}); err == nil; status, err = fetchStatus(ctx, addr) {
		lines := unfinished(status)
		if lines == nil && !status.Reloading && time.Since(began) > noticeTime {
			return status, checkFinished(status)
		}
		if time.Since(shown) >= every && lines != nil {
			shown = time.Now()
			_, _ = fmt.Fprintf(w, format, strings.Join(lines, "; "))
		}
		time.Sleep(statusPoll)
	}
	return status, err
}

func unfinished(status admin.Status) (lines []string) {
	for _, pool := range status.Pools {
		for _, shard := range pool.Leaving {
			if shard.State == export.Checking {
				lines = append(lines, pool.Name+": "+shard.String())
			}
		}
		switch m := pool.Migration; {
		case m == nil || m.Phase == export.Done:
		case m.Phase == export.Waiting && pool.Problem != "" && m.Problem == "":
			lines = append(lines, pool.Name+": "+pool.Problem)
		default:
			lines = append(lines, pool.Name+": "+describeMigration(m))
		}
	}
	return lines
}

// checkFinished keeps a script from taking migrate_from out when the wait has shown nothing.
func checkFinished(status admin.Status) error {
	if status.ReloadRefused != "" {
		return errors.New("the last reload was refused: " + status.ReloadRefused)
	}
	for _, pool := range status.Pools {
		if pool.Problem != "" {
			return fmt.Errorf("pool %s: %s", pool.Name, pool.Problem)
		}
	}
	return nil
}
