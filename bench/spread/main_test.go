package main

import (
	"os"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/testenv"
	"github.com/ringproxy/ringproxy/ring"
)

func TestTheDefaultRingIsEvenAndMovesLittle(t *testing.T) {
	r, err := measure(ring.WithDistribution(ring.Consistent))
	if err != nil || r.deviation > 2500 || r.moved > 0.1 {
		t.Errorf("got %+v, %v", r, err)
	}
}

func TestTheDocsShowTheCurrentTable(t *testing.T) {
	want, err := table()
	testenv.Check(t, err)
	page, err := os.ReadFile("../../docs/ring.md")
	testenv.Check(t, err)
	if !strings.Contains(string(page), want) {
		t.Errorf("docs/ring.md lacks:\n%s", want)
	}
}
