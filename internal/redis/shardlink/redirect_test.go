package shardlink

import (
	"fmt"
	"testing"

	"github.com/ringproxy/ringproxy/internal/resp"
)

func TestOnlyAClustersOwnErrorsAreRedirects(t *testing.T) {
	for text, want := range map[string]string{
		"MOVED 7 10.0.0.1:6379":           "moved 7 10.0.0.1:6379",
		"ASK 16383 ::1:7000":              "ask 16383 [::1]:7000",
		"MOVED 7 :7001":                   "moved 7 [::2]:7001",
		"MOVED 7 ?:7001":                  "moved 7 [::2]:7001",
		"MOVED 7 h:1 script: abc, on @x:": "",
		"MOVED the furniture":             "",
		"TRYAGAIN later":                  "",
		"CLUSTERDOWN says a script":       "",
	} {
		got := ""
		if r, ok := ReadRedirect(resp.AppendError(nil, text)); ok {
			got = fmt.Sprint(r.Kind, " ", r.Slot, " ", r.Address("[::2]:1"))
		}
		if got != want {
			t.Errorf("%s: got %q, want %q", text, got, want)
		}
	}
}

func FuzzReadRedirect(f *testing.F) {
	for _, text := range []string{"MOVED 1 h:1", "ASK 1 :", "MOVED", tryAgain, clusterDown[0]} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if r, ok := ReadRedirect(resp.AppendError(nil, text)); ok && r.Port != "" && r.Address("h:1") == "" {
			t.Errorf("%q points nowhere", text)
		}
		if IsRedirect(resp.AppendBulk(nil, text)) {
			t.Errorf("the value %q is taken for a redirect", text)
		}
	})
}
