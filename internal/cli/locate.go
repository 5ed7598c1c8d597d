package cli

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

func locateCommand() *cobra.Command {
	var source sourceFlags
	var poolName string
	var db int
	cmd := &cobra.Command{
		Use:   "locate --config FILE [KEY...]",
		Short: "Print the shard that owns each key",
		Long:  "Print each key, a tab and the shard that owns it. For a Redis Cluster, ask it, and print the node and the slot. With no keys given, read one from each line of stdin.",
		RunE: func(cmd *cobra.Command, keys []string) error {
			if db < 0 {
				return errors.New("--db must be at least 0")
			}
			cfg, err := source.load(cmd)
			if err != nil {
				return err
			}
			pool, err := choosePool(cfg, poolName)
			if err != nil {
				return err
			}
			pool.MigrateFrom = nil
			layout, err := topology.NewLayout(pool, nil)
			if err == nil {
				layout, err = withNodes(cmd.Context(), layout)
			}
			if err != nil {
				return failed(err)
			}
			return failed(locate(layout, db, keys, cmd.InOrStdin(), cmd.OutOrStdout()))
		},
	}
	source.addTo(cmd)
	cmd.Flags().StringVar(&poolName, "pool", "", "the pool, if the file has several")
	cmd.Flags().IntVar(&db, "db", 0, "the database, which matters only with pins")
	return cmd
}

func choosePool(cfg *config.Config, name string) (config.Pool, error) {
	names := slices.Sorted(maps.Keys(cfg.Pools))
	if name == "" && len(names) == 1 {
		name = names[0]
	}
	pool, ok := cfg.Pools[name]
	if !ok {
		return pool, fmt.Errorf("--pool must be one of: %s", strings.Join(names, ", "))
	}
	return pool, nil
}

func locate(layout *topology.Layout, db int, keys []string, stdin io.Reader, stdout io.Writer) error {
	out := bufio.NewWriter(stdout)
	show := func(key []byte) {
		line := fmt.Appendf(nil, "%s\t%s", key, layout.NameFor(db, key))
		if slot, ok := layout.Place(db, key).Slot(); ok {
			line = fmt.Appendf(line, "\t%d", slot)
		}
		_, _ = out.Write(append(line, '\n')) // Flush reports errors
	}
	for _, key := range keys {
		show([]byte(key))
	}
	if len(keys) > 0 {
		return out.Flush()
	}
	lines := bufio.NewScanner(flushingReader{stdin, out})
	lines.Buffer(nil, resp.MaxBulk)
	for lines.Scan() {
		show(lines.Bytes())
	}
	if err := lines.Err(); err != nil {
		return err
	}
	return out.Flush()
}

// A flushingReader writes out the answers so far before it waits for more keys.
type flushingReader struct {
	in  io.Reader
	out *bufio.Writer
}

func (r flushingReader) Read(b []byte) (int, error) {
	if err := r.out.Flush(); err != nil {
		return 0, err
	}
	return r.in.Read(b)
}
