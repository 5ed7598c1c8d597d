//go:build unix

package e2e

import (
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/ringproxy/ringproxy/internal/metrics/export"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

const (
	auto    = "reshard: auto"
	drain   = ", drain: true"
	abandon = drain + ", abandon: true"
)

// changing returns addrs with more keys on one shard's line.
func changing(addrs []string, shard int, more string) []string {
	addrs = slices.Clone(addrs)
	addrs[shard] += more
	return addrs
}

// fill gives each key its name as its value.
func fill(t *testing.T, addr string, n int) (keys []string) {
	command := []string{"MSET"}
	for i := range n {
		keys = append(keys, fmt.Sprint("k", i))
		command = append(command, keys[i], keys[i])
	}
	equal(t, "MSET", testenv.Dial(t, addr).Do(command...).String(), "OK")
	return keys
}

func wantKeys(t *testing.T, addr string, keys []string) {
	t.Helper()
	values := testenv.Dial(t, addr).Do(append([]string{"MGET"}, keys...)...)
	for i, key := range keys {
		if values.At(i).String() != key {
			t.Fatalf("%s is %q in %.200q", key, values.At(i), values)
		}
	}
}

func (n *node) restartOn(shards []string, settings ...string) {
	n.Kill()
	n.write(shards, settings...)
	n.restart()
}

// wait runs status --wait, which must succeed.
func (n *node) wait() string {
	n.t.Helper()
	status, out, problem := runBinary(n.t, "", "status", "--wait", "--admin", n.admin)
	if status != 0 {
		n.t.Fatal(problem)
	}
	return out
}

func (n *node) awaitArrival(shards []string, settings ...string) {
	n.t.Helper()
	want := layoutOf(n.t, shards, settings...).Fingerprint
	testenv.Eventually(n.t, "every key has moved", func() bool {
		s := n.status()
		return s.Fingerprint == want && s.Problem == "" && s.Migration != nil && s.Migration.Phase == export.Done
	})
}

func (n *node) awaitProblem(text string) {
	n.t.Helper()
	testenv.Eventually(n.t, "the status says "+text, func() bool {
		s := n.status()
		return strings.Contains(s.Problem, text) || s.Migration != nil && strings.Contains(s.Migration.Problem, text)
	})
}

func (n *node) wantRefusal(text string, shards []string, settings ...string) {
	n.t.Helper()
	n.write(shards, settings...)
	testenv.Check(n.t, n.Signal(syscall.SIGHUP))
	testenv.Eventually(n.t, "the reload is refused with "+text, func() bool {
		_, status := httpGet(n.t, "http://"+n.admin+"/api/status")
		_, refusal, _ := strings.Cut(status, `"reload_refused"`)
		return strings.Contains(refusal, text)
	})
}
