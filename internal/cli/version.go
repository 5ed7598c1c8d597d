package cli

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ringproxy/ringproxy/internal/version"
)

func versionCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "version",
		Short: "Print the version",
		Args:  cobra.NoArgs,
		RunE:  printVersion,
	}
}

// addVersionFlag stands in for cobra's flag, whose wording takes a template. Any use of a
// template keeps the linker from pruning unused methods, which costs megabytes.
func addVersionFlag(root *cobra.Command) {
	isAsked := root.Flags().BoolP("version", "v", false, "version for ringproxy")
	prepare, serve := root.PersistentPreRunE, root.RunE
	root.PersistentPreRunE = func(cmd *cobra.Command, args []string) error {
		if *isAsked {
			return nil
		}
		return prepare(cmd, args)
	}
	root.RunE = func(cmd *cobra.Command, args []string) error {
		if *isAsked {
			return printVersion(cmd, args)
		}
		return serve(cmd, args)
	}
}

func printVersion(cmd *cobra.Command, _ []string) error {
	_, err := fmt.Fprintln(cmd.OutOrStdout(), "ringproxy", version.String())
	return failed(err)
}
