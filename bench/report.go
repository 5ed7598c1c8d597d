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
func summarize(samples []sample, of func(sample) float64) (middle, spread float64) {
	values := make([]float64, len(samples))
	for i, s := range samples {
		values[i] = of(s)
	}
	middle = median(values)
	return middle, (slices.Max(values) - slices.Min(values)) / 2 / middle
}

// An outcome is one scenario's samples, by target.
type outcome struct {
	scenario
	targets []string
	samples map[string][]sample
}

func (o outcome) median(target string) (m sample) {
	m.perSecond, _ = summarize(o.samples[target], func(s sample) float64 { return s.perSecond })
	m.p99, _ = summarize(o.samples[target], func(s sample) float64 { return s.p99 })
	m.perCPUSecond, _ = summarize(o.samples[target], func(s sample) float64 { return s.perCPUSecond })
	return m
}

func (o outcome) ratio(target string) sample {
	m, base := o.median(target), o.median(baseline)
	return sample{perSecond: m.perSecond / base.perSecond, p99: m.p99 / base.p99, perCPUSecond: m.perCPUSecond / base.perCPUSecond}
}

func (o outcome) report(w io.Writer) error {
	sc := o.scenario
	text := fmt.Sprintf("\n%s: %s, %d clients, depth %d, %d-byte values, %d shards\n",
		sc.name, sc.command[0], sc.clients, sc.depth, sc.size, sc.shards)
	for _, column := range columns {
		text += "\t" + column.title
	}
	for _, t := range o.targets {
		text += "\n" + t
		for _, column := range columns {
			median, spread := summarize(o.samples[t], column.of)
			reference, _ := summarize(o.samples[baseline], column.of)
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
