package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ringproxy/ringproxy/internal/backend"
	"github.com/ringproxy/ringproxy/internal/hotkeys"
	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// conflictOptions say which copies a subcommand is about.
type conflictOptions struct {
	file configFlag
	pool string
	db   int
	id   string
	all  bool
	// changes is set for restore and drop.
	changes bool
}

// A conflictPool is one pool's shards, and the chosen copies that are set aside on them.
type conflictPool struct {
	name      string
	layout    *topology.Layout
	store     migrate.Store
	keeper    *migrate.Keeper
	conflicts []migrate.Conflict
}

func conflictsCommand() *cobra.Command {
	cmd := conflictsSubcommand("conflicts --config FILE", "List, restore or drop the copies of keys that a migration has set aside", listConflicts)
	cmd.Args = cobra.NoArgs
	restore := conflictsSubcommand("restore --config FILE KEY...", "Serve the copy that is set aside, and set aside the one that it replaces", restoreConflicts)
	drop := conflictsSubcommand("drop --config FILE KEY...", "Delete copies that are set aside", dropConflicts)
	cmd.AddCommand(conflictsSubcommand("list --config FILE [KEY...]", "List them", listConflicts), restore, drop)
	return cmd
}

func conflictsSubcommand(use, short string, act func(context.Context, []conflictPool, io.Writer) error) *cobra.Command {
	o := conflictOptions{all: true}
	cmd := &cobra.Command{Use: use, Short: short}
	o.changes = cmd.Name() == "restore" || cmd.Name() == "drop"
	cmd.RunE = func(cmd *cobra.Command, keys []string) error {
		if o.changes && o.all == (len(keys) > 0 || o.id != "") {
			return errors.New("give keys or --id, or else --all")
		}
		pools, err := o.find(cmd.Context(), keys)
		for _, p := range pools {
			defer p.store.Close()
			defer p.keeper.Close()
		}
		if err != nil && o.changes {
			return fmt.Errorf("%w; nothing was changed", err)
		}
		if pools == nil {
			return err
		}
		return failed(errors.Join(act(cmd.Context(), pools, cmd.OutOrStdout()), err))
	}
	o.file.addTo(cmd)
	cmd.Flags().StringVar(&o.pool, "pool", "", "only this pool's")
	cmd.Flags().IntVar(&o.db, "db", -1, "only those of this database")
	cmd.Flags().StringVar(&o.id, "id", "", "only copies with this id, which tells the copies of one key apart")
	if o.changes {
		cmd.Flags().BoolVar(&o.all, "all", false, "every copy, in place of keys")
	}
	return cmd
}

// find returns what the shards that answer have, even with an error. A key may be given as it is
// or as it is listed.
func (o *conflictOptions) find(ctx context.Context, keys []string) (pools []conflictPool, err error) {
	cfg, err := o.file.load()
	if err != nil {
		return nil, err
	}
	names := slices.Sorted(maps.Keys(cfg.Pools))
	if o.pool != "" {
		if _, err := choosePool(cfg, o.pool); err != nil {
			return nil, err
		}
		names = []string{o.pool}
	}
	quiet, missing, found := slog.New(slog.DiscardHandler), slices.Clone(keys), 0
	for _, name := range names {
		layout, failure := topology.NewLayout(cfg.Pools[name], nil)
		if failure != nil {
			return pools, failed(failure)
		}
		backend.For(layout.Config.Protocol).FindShards(ctx, layout, quiet, func(*topology.Shard) {})
		newStore := func() migrate.Store { return backend.For(layout.Config.Protocol).NewStore(layout.Config.Timeout, "") }
		p := conflictPool{name: name, layout: layout, store: newStore(), keeper: migrate.NewKeeper("", newStore, quiet)}
		if p.conflicts, failure = migrate.ListConflicts(ctx, p.store, layout.Shards); failure != nil {
			err = errors.Join(err, fmt.Errorf("pool %s: %w", name, failure))
		}
		p.conflicts = slices.DeleteFunc(p.conflicts, func(c migrate.Conflict) bool {
			isNamed := func(key string) bool { return key == c.Name || key == hotkeys.Printable([]byte(c.Name)) }
			if o.db >= 0 && c.DB != o.db || o.id != "" && c.ID != o.id || len(keys) > 0 && !slices.ContainsFunc(keys, isNamed) {
				return true
			}
			missing = slices.DeleteFunc(missing, isNamed)
			return false
		})
		pools, found = append(pools, p), found+len(p.conflicts)
	}
	switch {
	case len(missing) > 0:
		err = errors.Join(err, fmt.Errorf("no copy of %q is set aside", missing[0]))
	case o.id != "" && found == 0:
		err = errors.Join(err, fmt.Errorf("no copy has the id %q", o.id))
	case o.id != "" && found > 1 && o.changes && len(keys) == 0 && err == nil:
		// An id can come from a copy's content, which keys can share.
		err = fmt.Errorf("copies of %d keys have that id, so give the key too", found)
	}
	return pools, failed(err)
}

func describeConflict(c migrate.Conflict) string {
	return fmt.Sprintf("'%s' in database %d", hotkeys.Printable([]byte(c.Name)), c.DB)
}

func listConflicts(_ context.Context, pools []conflictPool, out io.Writer) error {
	var text strings.Builder
	for _, p := range pools {
		for _, c := range p.conflicts {
			fmt.Fprintf(&text, "%s\t%s\t%s\t%d\t%s\n", p.name, c.Shard.Name, hotkeys.Printable([]byte(c.ID)), c.DB, hotkeys.Printable([]byte(c.Name)))
		}
	}
	if text.Len() == 0 {
		return printTable(out, "Nothing is set aside.\n")
	}
	return printTable(out, "POOL\tSHARD\tID\tDB\tKEY\n"+text.String())
}

func restoreConflicts(ctx context.Context, pools []conflictPool, out io.Writer) error {
	for _, p := range pools {
		for i := 1; i < len(p.conflicts); i++ {
			if p.conflicts[i].Key == p.conflicts[i-1].Key {
				return fmt.Errorf("%s has several copies; choose one with --id", describeConflict(p.conflicts[i]))
			}
		}
	}
	return eachConflict(pools, out, func(p conflictPool, c migrate.Conflict) (string, error) {
		displaced, err := p.keeper.Restore(ctx, p.store, p.layout, c)
		if displaced {
			return "restored " + describeConflict(c) + "; the copy that it replaced is now set aside", err
		}
		return "restored " + describeConflict(c), err
	})
}

func dropConflicts(ctx context.Context, pools []conflictPool, out io.Writer) error {
	return eachConflict(pools, out, func(p conflictPool, c migrate.Conflict) (string, error) {
		return "dropped a copy of " + describeConflict(c), migrate.Drop(ctx, p.store, p.layout, c)
	})
}

func eachConflict(pools []conflictPool, out io.Writer, act func(conflictPool, migrate.Conflict) (string, error)) error {
	for _, p := range pools {
		for _, c := range p.conflicts {
			done, err := act(p, c)
			if err != nil {
				return fmt.Errorf("%s: %w", describeConflict(c), err)
			}
			if _, err := fmt.Fprintln(out, done); err != nil {
				return err
			}
		}
	}
	return nil
}
