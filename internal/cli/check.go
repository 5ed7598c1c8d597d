package cli

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ringproxy/ringproxy/internal/topology"
)

func checkCommand() *cobra.Command {
	var source sourceFlags
	cmd := &cobra.Command{
		Use:   "check --config FILE",
		Short: "Validate a configuration file, contacting nothing but a Redis Cluster",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) > 0 {
				return fmt.Errorf("give the file with --config, as in: ringproxy check --config %s", args[0])
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, _ []string) error {
			cfg, err := source.load(cmd)
			if err != nil {
				return err
			}
			for _, warning := range cfg.Warnings() {
				_, _ = fmt.Fprintln(cmd.ErrOrStderr(), "warning:", warning)
			}
			report := "The configuration is valid.\n"
			for _, name := range slices.Sorted(maps.Keys(cfg.Pools)) {
				layout, err := topology.NewLayout(cfg.Pools[name], nil)
				if err != nil {
					return failed(fmt.Errorf("pool %s: %w", name, err))
				}
				listen := cfg.Pools[name].Listen
				if usesFile, _ := source.usesFile(cmd); !usesFile {
					listen = defaultListen
				}
				report += fmt.Sprintf("pool %s listens on %s, fingerprint %s\n", name, listen, layout.Fingerprint)
				routed, err := withNodes(cmd.Context(), layout)
				if err != nil {
					_, _ = fmt.Fprintf(cmd.ErrOrStderr(), "warning: pool %s: %v\n", name, err)
				}
				for i, shard := range routed.Shards {
					about := shard.String()
					if m := routed.SlotMaps()[shard.Cluster]; m != nil && m.State != nil {
						about = "slots " + cmp.Or(shortRanges(topology.SlotRanges(m.SlotsOf(shard))), "on their way")
					}
					report += fmt.Sprintf("  %5.1f%%  %s (%s)\n", 100*routed.Shares[i], cmp.Or(strings.Join(layout.NamesOf(shard), ", "), shard.Name), about)
				}
				for _, shard := range cfg.Pools[name].Shards {
					if shard.Drain {
						report += fmt.Sprintf("  drain   %s (%s)\n", shard.Name, topology.DescribeShard(shard).Server())
					}
				}
				warnOfImbalance(cmd, name, layout)
			}
			_, err = fmt.Fprint(cmd.OutOrStdout(), report)
			return failed(err)
		},
	}
	source.addTo(cmd)
	return cmd
}

func warnOfImbalance(cmd *cobra.Command, pool string, layout *topology.Layout) {
	if warning := layout.Imbalance(); warning != "" {
		_, _ = fmt.Fprintf(cmd.ErrOrStderr(), "warning: pool %s: %s\n", pool, warning)
	}
}
