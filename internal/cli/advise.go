package cli

import (
	"cmp"
	"encoding/json"
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/admin"
	"github.com/ringproxy/ringproxy/internal/advice"
)

const adviseHelp = `Say which settings a running proxy's traffic needs on several shards.

Put the proxy in front of today's Redis, run the program through all that it does,
and then ask:

  ringproxy --shards 127.0.0.1:6379
  ringproxy advise

It knows only what the proxy has seen since it started.`

func adviseCommand() *cobra.Command {
	var addr string
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "advise",
		Short: "Say which settings the traffic so far needs on several shards",
		Long:  adviseHelp,
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			status, err := fetchStatus(cmd.Context(), addr)
			if err != nil {
				return failed(err)
			}
			settings, texts := map[string]advice.Settings{}, []string{}
			for _, pool := range status.Pools {
				if pool.Advice == nil && pool.Protocol == string(config.Redis) {
					return failed(fmt.Errorf("the proxy at %s is version %s, which gives no advice", addr, status.Version))
				}
				pool.Advice = cmp.Or(pool.Advice, new(advice.Report))
				settings[pool.Name], texts = pool.Advice.Settings, append(texts, describeAdvice(pool))
			}
			if asJSON {
				return failed(json.NewEncoder(cmd.OutOrStdout()).Encode(settings))
			}
			return failed(printTable(cmd.OutOrStdout(), strings.Join(texts, "\n")))
		},
	}
	cmd.Flags().StringVar(&addr, "admin", config.DefaultAdmin, "the proxy's admin `address`")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print only the settings, by pool, as JSON")
	return cmd
}

func describeAdvice(pool admin.PoolStatus) string {
	a := pool.Advice
	if len(a.Uses) == 0 {
		return fmt.Sprintf("pool %s: none of its %d requests so far needs a further setting on several shards.\n", pool.Name, pool.Requests)
	}
	text := fmt.Sprintf("pool %s: among %d requests, these use keys together that could be on different shards.\n\n", pool.Name, pool.Requests)
	text += "  COUNT\tWHAT\tDB\tPREFIX\tNEEDS\tFOR EXAMPLE\n"
	for _, u := range a.Uses {
		prefix, remedy := "-", cmp.Or(u.Remedy, "no setting helps")
		if u.Prefix != "" {
			prefix = strconv.Quote(u.Prefix)
		}
		if u.IsMet {
			remedy += " (set)"
		}
		text += fmt.Sprintf("  %d\t%s\t%d\t%s\t%s\t%s\n", u.Count, u.What, u.DB, prefix, remedy, cmp.Or(u.Keys, "-"))
	}
	if a.YAML == "" {
		text += "\nThere is no setting to add.\n"
	} else {
		text += "\nGive the pool these settings:\n\n"
	}
	for line := range strings.Lines(a.YAML) {
		text += "    " + line
	}
	return text + "\n" + strings.Join(a.Notes, "\n") + "\n"
}
