package main

import (
	"strings"
	"testing"
)

func TestReportGivesMediansSpreadsAndRatios(t *testing.T) {
	var out strings.Builder
	err := outcome{scenarios[0], []string{subject, baseline}, map[string][]sample{
		subject:  {{perSecond: 900}, {perSecond: 100}, {perSecond: 200}},
		baseline: {{perSecond: 60}, {perSecond: 100}},
	}}.report(&out)
	got := strings.Join(strings.Fields(out.String()), " ")
	if want := "ringproxy 200 ±200% 2.50× - - - - twemproxy 80 ±25% 1.00× - - - -"; err != nil || !strings.HasSuffix(got, want) {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestTheSummarySaysWhichGoalsAreMissed(t *testing.T) {
	measured := func(g goal) outcome {
		return outcome{scenario: scenario{name: "s", goal: g}, samples: map[string][]sample{
			subject: {{perSecond: 20, p99: 3, perCPUSecond: 30}}, baseline: {{perSecond: 10, p99: 2, perCPUSecond: 10}},
		}}
	}
	for g, want := range map[goal]string{{3, 2, 0}: "met", {3.1, 2.1, 0}: "missed in CPU and throughput", noWorse: "missed in p99"} {
		if got := summary([]outcome{measured(g)}); !strings.HasSuffix(got, "| s | 30 | 3.00 | 20 | 2.00 | 3.00 | 1.50 | "+want+" |\n") {
			t.Errorf("for %v: %s", g, got)
		}
	}
}

func TestFiguresAreJudgedAndThoseThatLackAPeerAreLeftOut(t *testing.T) {
	o := outcome{
		scenario: scenario{name: "s", comparisons: []comparison{overPredixy, costOfTLS, {of: "tls", over: subject, measure: "m", least: 0.5}}},
		targets:  []string{subject, "tls"}, samples: map[string][]sample{subject: {{perCPUSecond: 30}}, "tls": {{perCPUSecond: 20}}},
	}
	want := "---|\n| s | " + costOfTLS.measure + " | 1.50 | 1.4 or less | missed |\n| s | m | 0.67 | 0.5 or more | met |\n"
	if got := figureTable(o.figures()); !strings.HasSuffix(got, want) {
		t.Error(got)
	}
}
