package main

import (
	"fmt"
	"slices"
)

// A figure is one number that has a goal of its own, where a scenario's goal is set against twemproxy.
type figure struct {
	load, measure string
	value         float64
	// The goal is whichever of these is not 0.
	least, most float64
}

func (f figure) goal() (text, verdict string) {
	verdicts := map[bool]string{true: "met", false: "missed"}
	switch {
	case f.least > 0:
		return fmt.Sprintf("%g or more", f.least), verdicts[f.value >= f.least]
	case f.most > 0:
		return fmt.Sprintf("%g or less", f.most), verdicts[f.value <= f.most]
	}
	return "", ""
}

// figureTable is the table of goals in docs/performance.md.
func figureTable(figures []figure) string {
	text := "| Load | Measure | Figure | Goal | |\n|---|---|--:|--:|---|\n"
	for _, f := range figures {
		goal, verdict := f.goal()
		text += fmt.Sprintf("| %s | %s | %.2f | %s | %s |\n", f.load, f.measure, f.value, goal, verdict)
	}
	return text
}

// A comparison sets one of a scenario's targets against another, by requests per CPU-second.
type comparison struct {
	of, over    string
	measure     string
	least, most float64
}

// predixy is the name to give to -peer for the comparisons that need it.
const predixy = "predixy"

func onEpollOverPredixy(least float64) comparison {
	return comparison{of: "epoll", over: predixy, measure: "Requests per CPU-second on epoll, over Predixy's", least: least}
}

var (
	overPredixy      = comparison{of: subject, over: predixy, measure: "Requests per CPU-second over Predixy's", least: 1.9}
	costOfTLS        = comparison{of: subject, over: "tls", measure: "CPU per request with TLS clients, over plain", most: 1.4}
	costOfCoalescing = comparison{of: "no-coalescing", over: subject, measure: "CPU per request over that with `coalesce_reads: false`", most: 1.02}
)

// figures leaves out a comparison with a peer that was not given.
func (o outcome) figures() (figures []figure) {
	for _, c := range o.comparisons {
		if slices.Contains(o.targets, c.of) && slices.Contains(o.targets, c.over) {
			figures = append(figures, figure{o.name, c.measure, o.median(c.of).perCPUSecond / o.median(c.over).perCPUSecond, c.least, c.most})
		}
	}
	return figures
}

// variants returns those that the comparisons need, and those that were asked for.
func (sc scenario) variants(asked []string) []string {
	names := slices.Clone(asked)
	for _, c := range sc.comparisons {
		for _, name := range []string{c.of, c.over} {
			if _, ok := variants[name]; ok && !slices.Contains(names, name) {
				names = append(names, name)
			}
		}
	}
	return names
}
