package main

import (
	"fmt"
	"slices"
	"strings"
)

// chart draws ringproxy's requests per CPU-second against twemproxy's, as SVG.
func chart(outcomes []outcome) []byte {
	const left, width, top, row = 150, 500, 48, 24
	var ratios []float64
	for _, o := range outcomes {
		ratios = append(ratios, o.ratio(subject).perCPUSecond)
	}
	unit, bottom := width/max(slices.Max(ratios), 1), top+row*len(outcomes)
	lines := []string{
		fmt.Sprintf(`<svg xmlns="http://www.w3.org/2000/svg" width="720" height="%d" font-family="sans-serif" font-size="13" fill="#18202e">`, bottom+34),
		`<rect width="100%" height="100%" fill="#fff"/>`,
		`<text x="16" y="26" font-size="15" font-weight="bold">Requests per proxy CPU-second, as a multiple of twemproxy's</text>`,
	}
	for i, ratio := range ratios {
		y := top + row*i
		lines = append(lines, fmt.Sprintf(`<text x="%d" y="%d" text-anchor="end">%s</text><rect x="%d" y="%d" width="%.0f" height="17" fill="#3b82f6"/><text x="%.0f" y="%[2]d">%.1[8]f×</text>`,
			left-8, y+13, outcomes[i].name, left, y, ratio*unit, left+max(ratio, 1)*unit+6, ratio))
	}
	lines = append(lines, fmt.Sprintf(`<path d="M%.0f %dV%d" stroke="#18202e" stroke-dasharray="3"/><text x="%.0[1]f" y="%[4]d" text-anchor="middle">twemproxy</text>`,
		left+unit, top-6, bottom, bottom+16), "</svg>\n")
	return []byte(strings.Join(lines, "\n"))
}
