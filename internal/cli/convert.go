package cli

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/topology"
)

func convertCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "convert nutcracker.yml",
		Short: "Print a twemproxy file as ringproxy's, with every key where it is",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 1 {
				return errors.New("give twemproxy's file, as in: ringproxy convert nutcracker.yml")
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			data, err := os.ReadFile(args[0])
			if err != nil {
				return failed(err)
			}
			text, notes, err := config.FromTwemproxy(args[0], data)
			if err != nil {
				return failed(err)
			}
			for _, note := range notes {
				_, _ = fmt.Fprintln(cmd.ErrOrStderr(), "note:", note)
			}
			cfg, err := config.Parse(args[0], text)
			if err != nil {
				return failed(err)
			}
			for _, name := range slices.Sorted(maps.Keys(cfg.Pools)) {
				if layout, err := topology.NewLayout(cfg.Pools[name], nil); err == nil {
					warnOfImbalance(cmd, name, layout)
				}
			}
			_, err = cmd.OutOrStdout().Write(text)
			return failed(err)
		},
	}
}
