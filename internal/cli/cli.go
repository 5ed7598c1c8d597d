// Package cli is the command line: a file for each command. Data goes to stdout,
// logs and errors to stderr.
package cli

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/ringproxy/ringproxy/config"
)

const (
	exitFailure = 1
	exitUsage   = 2
)

// A failure is an error from a command that was used rightly. Any other error,
// such as those that cobra makes, is wrong usage.
type failure struct{ error }

func failed(err error) error {
	if err == nil {
		return nil
	}
	return failure{err}
}

// Run runs the command line and returns the exit status.
func Run(args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	root := serveCommand()
	root.SilenceErrors, root.SilenceUsage = true, true
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error { return applyEnvironment(cmd.Flags()) }
	addVersionFlag(root)
	root.AddCommand(demoCommand(), checkCommand(), doctorCommand(), locateCommand(), planCommand(), statusCommand(), adviseCommand(), conflictsCommand(), convertCommand(), versionCommand())
	root.SetArgs(append([]string{}, args...))
	root.SetIn(stdin)
	root.SetOut(stdout)
	root.SetErr(stderr)
	root.InitDefaultCompletionCmd()
	if completion, _, err := root.Find([]string{"completion"}); err == nil {
		// Cobra checks the arguments only of a command that runs.
		completion.RunE = func(cmd *cobra.Command, _ []string) error { return cmd.Help() }
	}

	cmd, err := root.ExecuteC()
	if err == nil {
		return 0
	}
	if _, ok := errors.AsType[failure](err); ok {
		_, _ = fmt.Fprintln(stderr, err)
		return exitFailure
	}
	_, _ = fmt.Fprintf(stderr, "%v\nRun '%s --help' for usage.\n", err, cmd.CommandPath())
	return exitUsage
}

func init() { cobra.EnableCommandSorting = false }

// applyEnvironment fills each flag that was not given from RINGPROXY_<FLAG>. It
// leaves Changed false, so that a flag can be told from a variable.
func applyEnvironment(flags *pflag.FlagSet) (err error) {
	flags.VisitAll(func(f *pflag.Flag) {
		name := "RINGPROXY_" + strings.ToUpper(strings.ReplaceAll(f.Name, "-", "_"))
		if value := os.Getenv(name); value != "" && !f.Changed && f.Name != "version" && f.Name != "help" {
			if setErr := f.Value.Set(value); setErr != nil {
				err = fmt.Errorf("%s: %w", name, setErr)
			}
		}
	})
	return err
}

// A configFlag is --config.
type configFlag struct{ path string }

func (c *configFlag) addTo(cmd *cobra.Command) {
	cmd.Flags().StringVarP(&c.path, "config", "c", "", "the configuration `file`, YAML or JSON")
}

func (c *configFlag) load() (*config.Config, error) {
	if c.path == "" {
		return nil, errors.New("give the configuration file with --config")
	}
	cfg, err := config.Load(c.path)
	return cfg, failed(err)
}
