package main

import (
	"strings"
	"testing"
)

func TestReportGivesMediansSpreadsAndRatios(t *testing.T) {
	ours, theirs := &target{name: "ringproxy"}, &target{name: baseline}
	var out strings.Builder
	err := report(&out, scenarios[0], []*target{ours, theirs}, map[*target][]sample{
		ours:   {{perSecond: 900}, {perSecond: 100}, {perSecond: 200}},
		theirs: {{perSecond: 60}, {perSecond: 100}},
	})
	got := strings.Join(strings.Fields(out.String()), " ")
	if want := "ringproxy 200 ±200% 2.50× - - - - twemproxy 80 ±25% 1.00× - - - -"; err != nil || !strings.HasSuffix(got, want) {
		t.Errorf("got %q, %v", got, err)
	}
}
