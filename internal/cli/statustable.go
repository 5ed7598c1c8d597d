package cli

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/ringproxy/ringproxy/internal/admin"
	"github.com/ringproxy/ringproxy/internal/hotkeys"
	"github.com/ringproxy/ringproxy/internal/metrics/export"
	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/topology"
)

func statusTable(status admin.Status) string {
	var parts []string
	if !status.Ready {
		parts = append(parts, "not ready: "+status.Problem+"\n")
	}
	if status.ReloadRefused != "" {
		parts = append(parts, "the last reload was refused: "+status.ReloadRefused+"\n")
	}
	for _, p := range status.Pools {
		parts = append(parts, describePool(p), shardTable(p.Shards))
		if len(p.Refusals) > 0 {
			text := "  REFUSED\tREASON\tCOMMAND\n"
			for _, r := range p.Refusals {
				text += fmt.Sprintf("  %d\t%s\t%s\n", r.Count, r.Reason, r.Command)
			}
			parts = append(parts, text)
		}
		if len(p.HotKeys) > 0 {
			text := "  REQUESTS/S\tSHARD\tDB\tHOT KEY\n"
			for _, k := range p.HotKeys {
				text += fmt.Sprintf("  %.1f\t%s\t%d\t%s\n", k.PerSecond, k.Shard, k.DB, k.Key)
			}
			parts = append(parts, text)
		}
		if len(p.LargestReplies) > 0 {
			text := "  BYTES\tSHARD\tDB\tLARGE REPLY TO\n"
			for _, r := range p.LargestReplies {
				text += fmt.Sprintf("  %d\t%s\t%d\t%s %s\n", r.Bytes, cmp.Or(r.Shard, "-"), r.DB, r.Command, r.Key)
			}
			parts = append(parts, text)
		}
	}
	return strings.Join(parts, "\n")
}

func describePool(p admin.PoolStatus) string {
	hits := func(found, missed float64) string {
		if found+missed == 0 {
			return ""
		}
		return fmt.Sprintf(", %.1f%% hits", 100*found/(found+missed))
	}
	text := fmt.Sprintf("pool %s (%s): %d clients, %d requests, %d errors%s\n",
		p.Name, p.Protocol, p.Clients, p.Requests, p.Errors, hits(float64(p.Hits), float64(p.Misses)))
	if len(p.History) > 0 {
		now := p.History[len(p.History)-1]
		text += fmt.Sprintf("  now: %.0f requests and %.0f errors a second%s, p50 %s, p99 %s\n",
			now.RequestRate, now.ErrorRate, hits(now.HitRate, now.MissRate), latency(now.P50), latency(now.P99))
	}
	for _, c := range p.Clusters {
		if c.Problem != "" {
			text += fmt.Sprintf("  problem: Cluster '%s' cannot serve every slot: %s\n", c.Name, hotkeys.Printable([]byte(c.Problem)))
		} else if len(c.OpenSlots) > 0 {
			text += fmt.Sprintf("  slots moving between the nodes of Cluster '%s': %s\n", c.Name, shortRanges(topology.SlotRanges(c.OpenSlots)))
		}
	}
	if p.Migration != nil {
		text += "  migration: " + describeMigration(p.Migration) + "\n"
		for _, line := range migrate.DescribeWays(p.Migration.Ways) {
			text += "  " + line + "\n"
		}
		for _, key := range p.Migration.StuckKeys {
			text += fmt.Sprintf("  stuck: '%s' in database %d of shard %s: %s\n", key.Key, key.DB, key.Shard, hotkeys.Printable([]byte(key.Problem)))
		}
		for _, warning := range p.Migration.Warnings {
			text += "  warning: " + warning + "\n"
		}
	}
	for _, shard := range p.Leaving {
		if shard.String() != p.Problem {
			text += "  " + shard.String() + "\n"
		}
	}
	if p.Conflicts > 0 {
		text += fmt.Sprintf("  conflicts: %d set aside; see ringproxy conflicts\n", p.Conflicts)
	}
	if p.Problem != "" {
		text += "  problem: " + p.Problem + "\n"
	}
	return text
}

func shardTable(shards []admin.ShardStatus) string {
	hasSlots := slices.ContainsFunc(shards, func(s admin.ShardStatus) bool { return s.Cluster != "" })
	slotsColumn := func(text string) string {
		if !hasSlots {
			return ""
		}
		return cmp.Or(text, "-") + "\t"
	}
	text := "  SHARD\tADDRESS\t" + slotsColumn("SLOTS") + "SHARE\tREQUESTS/S\tERRORS/S\tP99\tSTATE\n"
	for _, s := range shards {
		state := "up"
		if !s.Up {
			state = "DOWN: " + cmp.Or(hotkeys.Printable([]byte(s.Problem)), "not probed yet")
		} else if s.Busy {
			state = "busy"
		}
		if s.Up && s.Replica {
			state += "; a replica"
		}
		if s.Ejected {
			state += "; ejected"
		}
		text += fmt.Sprintf("  %s\t%s\t%s%.1f%%\t%.0f\t%.0f\t%s\t%s\n",
			s.Name, s.Addr, slotsColumn(shortRanges(s.SlotRanges)), 100*s.Share, s.RequestRate, s.ErrorRate, latency(s.P99), state)
	}
	return text
}

// shortRanges keeps a list of slots to the width of a column.
func shortRanges(ranges string) string {
	const most = 3
	if all := strings.Split(ranges, ","); len(all) > most {
		return fmt.Sprintf("%s and %d more ranges", strings.Join(all[:most-1], ","), len(all)-most+1)
	}
	return ranges
}

func latency(seconds float64) string {
	if seconds == 0 {
		return "-"
	}
	return fmt.Sprintf("%.2fms", 1000*seconds)
}

func describeMigration(m *export.Migration) string {
	const width = 24
	filled := int(m.Fraction() * width)
	bar := fmt.Sprintf("[%s%s] %3.0f%%", strings.Repeat("#", filled), strings.Repeat("-", width-filled), 100*m.Fraction())
	switch {
	case m.Queued:
		now := *m
		now.Queued = false
		return describeMigration(&now) + "; a later edit waits its turn"
	case m.Phase == export.Done && m.Auto:
		return "every key has moved"
	case m.Phase == export.Done:
		return "every key has moved; migrate_from can go"
	case m.Problem != "":
		return bar + "  paused: " + m.Problem
	case m.Phase == export.Waiting:
		return "waiting to start; a fleet does once every proxy has had the plan for one lease"
	}
	return fmt.Sprintf("%s  %d keys moved, %.0f a second, %v left", bar, m.Moved, m.KeysPerSecond, time.Duration(m.SecondsLeft+0.5)*time.Second)
}

func printTable(w io.Writer, text string) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	if _, err := io.WriteString(table, text); err != nil {
		return err
	}
	return table.Flush()
}
