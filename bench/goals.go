package main

import (
	"fmt"
	"strings"
)

// A goal is ratios to twemproxy. A ratio of 0 is not judged.
type goal struct{ leastPerCPU, leastPerSecond, mostP99 float64 }

var noWorse = goal{leastPerCPU: 1, mostP99: 1}

// misses names the figures that fall short of the goal.
func (g goal) misses(ratio sample) (names []string) {
	if ratio.perCPUSecond < g.leastPerCPU {
		names = append(names, "CPU")
	}
	if ratio.perSecond < g.leastPerSecond {
		names = append(names, "throughput")
	}
	if g.mostP99 > 0 && ratio.p99 > g.mostP99 {
		names = append(names, "p99")
	}
	return names
}

// summary is the table of docs/performance.md.
func summary(outcomes []outcome) string {
	text := "| Scenario | Requests per proxy CPU-second | × | Requests per second | × | p99, ms | × | Goal |\n|---|--:|--:|--:|--:|--:|--:|---|\n"
	for _, o := range outcomes {
		own, ratio, verdict := o.median(subject), o.ratio(subject), "met"
		if misses := o.goal.misses(ratio); misses != nil {
			verdict = "missed in " + strings.Join(misses, " and ")
		}
		text += fmt.Sprintf("| %s | %.0f | %.2f | %.0f | %.2f | %.2f | %.2f | %s |\n",
			o.name, own.perCPUSecond, ratio.perCPUSecond, own.perSecond, ratio.perSecond, own.p99, ratio.p99, verdict)
	}
	return text
}
