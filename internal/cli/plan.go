package cli

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/topology"
)

func planCommand() *cobra.Command {
	var source sourceFlags
	var to string
	var toShards []string
	cmd := &cobra.Command{
		Use:   "plan --config FILE [--to NEW]",
		Short: "Show what a change of shards would move",
		Long:  "Show what going from one file's shards to another's would move. With no --to, show the file's own migrate_from.",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			before, err := source.load(cmd)
			if err != nil {
				return err
			}
			after, err := planTarget(before, to, toShards)
			if err != nil {
				return err
			}
			var plans []string
			for _, name := range slices.Sorted(maps.Keys(after.Pools)) {
				old, ok := before.Pools[name]
				if only, err := choosePool(before, ""); err == nil && len(after.Pools) == 1 && (name == flagPool || source.hasServers()) {
					old, ok = only, true // flags give a pool no name
				}
				if after == before {
					if ok = old.MigrateFrom != nil; ok {
						old = old.Earlier()
					}
				}
				if ok {
					text, err := describePlan(name, old, after.Pools[name])
					if err != nil {
						return failed(err)
					}
					plans = append(plans, text)
				}
			}
			if plans == nil {
				return errors.New("nothing to compare: give --to a file with a pool of the same name, --to-shards, or a file with migrate_from")
			}
			return failed(printTable(cmd.OutOrStdout(), strings.Join(plans, "\n")))
		},
	}
	source.addTo(cmd)
	cmd.Flags().StringVar(&to, "to", "", "the new configuration `file`")
	cmd.Flags().StringSliceVar(&toShards, "to-shards", nil, "in place of --to, the new shards' `addresses`")
	cmd.MarkFlagsMutuallyExclusive("to", "to-shards")
	return cmd
}

// planTarget gives shards that a pool has already the names and weights that they have there.
func planTarget(before *config.Config, file string, addrs []string) (*config.Config, error) {
	switch {
	case file != "":
		after, err := config.Load(file)
		return after, failed(err)
	case addrs == nil:
		return before, nil
	}
	pool, err := choosePool(before, "")
	if err != nil {
		return nil, errors.New("--to-shards needs a single pool; give the new file with --to")
	}
	shards := shardsAt(addrs)
	for i, next := range shards {
		if at := slices.IndexFunc(pool.Shards, func(s config.Shard) bool { return s.Addr == next.Addr }); at >= 0 {
			shards[i] = pool.Shards[at]
		}
	}
	return resolveUnserved(config.Pool{Protocol: pool.Protocol, Reshard: pool.Reshard, Ring: pool.Ring, Pins: pool.Pins, Shards: shards})
}

func describePlan(name string, before, after config.Pool) (string, error) {
	var layouts [2]*topology.Layout
	shares := map[string][2]string{}
	for side, pool := range []config.Pool{before, after} {
		pool.MigrateFrom = nil
		layout, err := topology.NewLayout(pool, nil)
		if layouts[side] = layout; err != nil {
			return "", err
		}
		for i, shard := range layout.Shards {
			pair := shares[shard.Name]
			pair[side] = fmt.Sprintf("%.1f%%", 100*layout.Shares[i])
			shares[shard.Name] = pair
		}
	}
	if layouts[0].Fingerprint == layouts[1].Fingerprint {
		if after.MigrateFrom != nil {
			return "pool " + name + ": no key moves, so a proxy would refuse its migrate_from\n", nil
		}
		return "pool " + name + ": no key moves\n", nil
	}
	flows := topology.Flows(layouts[0], layouts[1])
	text := fmt.Sprintf("pool %s: about %.1f%% of the keys move\n  SHARD\tBEFORE\tAFTER\n", name, 100*topology.Remapped(flows))
	for _, shard := range slices.Sorted(maps.Keys(shares)) {
		text += fmt.Sprintf("  %s\t%s\t%s\n", shard, cmp.Or(shares[shard][0], "-"), cmp.Or(shares[shard][1], "-"))
	}
	text += "\n  FROM\tTO\tKEYS\n"
	slices.SortFunc(flows, func(a, b topology.Flow) int {
		return cmp.Or(strings.Compare(a.From, b.From), strings.Compare(a.To, b.To))
	})
	for _, flow := range flows {
		share := "pinned ones"
		if flow.Share > 0 {
			share = fmt.Sprintf("%.1f%%", 100*flow.Share)
		}
		text += fmt.Sprintf("  %s\t%s\t%s\n", flow.From, flow.To, share)
	}
	return text + planCaveat(layouts[0], after), nil
}

func planCaveat(before *topology.Layout, after config.Pool) string {
	if after.MigrateFrom != nil {
		return ""
	}
	if after.Reshard != config.Auto {
		return "\nThe new file has no migrate_from, so these keys would be left behind. With reshard: auto they would move.\n"
	}
	for _, shard := range before.Shards {
		if !slices.ContainsFunc(after.Shards, func(s config.Shard) bool { return s.Name == shard.Name }) {
			return "\nThe new file lacks shard " + shard.Name + ". Unless this is a rollback, keep its line with drain: true until it is empty.\n"
		}
	}
	return ""
}
