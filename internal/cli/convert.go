package cli

import (
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/ringproxy/ringproxy/config"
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
			_, err = cmd.OutOrStdout().Write(text)
			return failed(err)
		},
	}
}
