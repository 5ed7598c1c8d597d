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
	var file configFlag
	cmd := &cobra.Command{
		Use:   "check --config FILE",
		Short: "Validate a configuration file, contacting nothing",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) > 0 {
				return fmt.Errorf("give the file with --config, as in: ringproxy check --config %s", args[0])
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, _ []string) error {
			cfg, err := file.load()
			if err != nil {
				return err
			}
			report := "The configuration is valid.\n"
			for _, name := range slices.Sorted(maps.Keys(cfg.Pools)) {
				layout, err := topology.NewLayout(cfg.Pools[name], nil)
				if err != nil {
					return failed(fmt.Errorf("pool %s: %w", name, err))
				}
				report += fmt.Sprintf("pool %s listens on %s, fingerprint %s\n", name, cfg.Pools[name].Listen, layout.Fingerprint)
				for i, share := range layout.Shares {
					report += fmt.Sprintf("  %5.1f%%  %s (%s)\n", 100*share, cmp.Or(strings.Join(layout.NamesOf(layout.Shards[i]), ", "), layout.Shards[i].Name), layout.Shards[i])
				}
				warnOfImbalance(cmd, name, layout)
			}
			_, err = fmt.Fprint(cmd.OutOrStdout(), report)
			return failed(err)
		},
	}
	file.addTo(cmd)
	return cmd
}

func warnOfImbalance(cmd *cobra.Command, pool string, layout *topology.Layout) {
	if warning := layout.Imbalance(); warning != "" {
		_, _ = fmt.Fprintf(cmd.ErrOrStderr(), "warning: pool %s: %s\n", pool, warning)
	}
}
