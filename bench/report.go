package main

import (
	"fmt"
	"io"
	"slices"
	"text/tabwriter"
)

var columns = []struct {
	title, format string
	of            func(sample) float64
}{
	{"requests/s", "%.0f", func(s sample) float64 { return s.perSecond }},
	{"p50 ms", "%.3f", func(s sample) float64 { return s.p50 }},
	{"p99 ms", "%.3f", func(s sample) float64 { return s.p99 }},
	{"requests/CPU-s", "%.0f", func(s sample) float64 { return s.perCPUSecond }},
	{"peak MiB", "%.1f", func(s sample) float64 { return s.peakMiB }},
}

// summarize returns the median of a figure, and half its range as a fraction of that.
func summarize(samples []sample, of func(sample) float64) (median, spread float64) {
	values := make([]float64, len(samples))
	for i, s := range samples {
		values[i] = of(s)
	}
	slices.Sort(values)
	n := len(values)
	median = (values[(n-1)/2] + values[n/2]) / 2
	return median, (values[n-1] - values[0]) / 2 / median
}

func report(w io.Writer, sc scenario, targets []*target, results map[*target][]sample) error {
	base := results[targets[slices.IndexFunc(targets, func(t *target) bool { return t.name == baseline })]]
	text := fmt.Sprintf("\n%s: %s, %d clients, depth %d, %d-byte values, %d shards\n",
		sc.name, sc.command[0], sc.clients, sc.depth, sc.size, sc.shards)
	for _, column := range columns {
		text += "\t" + column.title
	}
	for _, t := range targets {
		text += "\n" + t.name
		for _, column := range columns {
			median, spread := summarize(results[t], column.of)
			reference, _ := summarize(base, column.of)
			if median == 0 {
				text += "\t-"
			} else {
				text += fmt.Sprintf("\t"+column.format+" ±%.0f%% %.2f×", median, 100*spread, median/reference)
			}
		}
	}
	table := tabwriter.NewWriter(w, 0, 0, 3, ' ', 0)
	if _, err := fmt.Fprintln(table, text); err != nil {
		return err
	}
	return table.Flush()
}
