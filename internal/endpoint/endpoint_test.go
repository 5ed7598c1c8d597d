package endpoint

import (
	"strings"
	"testing"
)

func FuzzParse(f *testing.F) {
	for _, seed := range []string{"h:1", "[::1]:2", "redis://u:p%40@h", "unix://:p@/s", "/s", "h:1:2"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, addr string) {
		e, err := Parse(addr)
		if err != nil || e.Network == "unix" {
			return
		}
		again, err := Parse(e.String())
		if err != nil || again.Address != e.Address || strings.Contains(e.String(), "@") {
			t.Fatalf("%q gave %q, which gives %q, %v", addr, e, again, err)
		}
	})
}
