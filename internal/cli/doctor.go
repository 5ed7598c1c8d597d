package cli

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ringproxy/ringproxy/internal/doctor"
	"github.com/ringproxy/ringproxy/internal/hotkeys"
)

func doctorCommand() *cobra.Command {
	var source sourceFlags
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "doctor --config FILE",
		Short: "Ask the shards whether anything is wrong, changing nothing",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			cfg, err := source.load(cmd)
			if err != nil {
				return err
			}
			report, err := doctor.Examine(cmd.Context(), cfg)
			switch {
			case err != nil:
			case asJSON:
				err = printJSON(cmd.OutOrStdout(), report)
			default:
				_, err = fmt.Fprint(cmd.OutOrStdout(), describeFindings(report))
			}
			if err == nil && !report.OK {
				err = errors.New("something is wrong")
			}
			return failed(err)
		},
	}
	source.addTo(cmd)
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

func describeFindings(report doctor.Report) (text string) {
	for _, level := range []doctor.Level{doctor.Problem, doctor.Note} {
		for _, f := range report.Findings {
			if f.Level != level {
				continue
			}
			text += string(level) + ": "
			if f.Shard != "" {
				text += fmt.Sprintf("pool %s, shard %s: ", f.Pool, f.Shard)
			} else if f.Pool != "" {
				text += "pool " + f.Pool + ": "
			}
			// A server's words can be in it.
			if text += strings.ReplaceAll(hotkeys.Printable([]byte(f.Text)), `\\`, `\`) + "\n"; f.Remedy != "" {
				text += "  remedy: " + f.Remedy + "\n"
			}
		}
	}
	if report.OK {
		text += "Nothing is wrong.\n"
	}
	return text
}
