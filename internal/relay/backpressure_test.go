package relay

import (
	"bytes"
	"fmt"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

func TestADeepPipelineIsDispatchedOnlyAsItIsAnswered(t *testing.T) {
	r := start(t)
	deep, other := r.client(), r.client()
	const depth = 3 * maxInFlight
	var requests []string
	for i := range depth {
		requests = append(requests, fmt.Sprint("to a ", i))
	}
	deep.send(requests...)
	a := r.link("a")
	a.expect("0")
	r.letTurn(10)
	other.send("to a other")
	sent := 1
	for ; a.next() != "other"; sent++ {
		if sent == maxInFlight {
			t.Fatalf("over %d requests are in flight", sent)
		}
	}
	for i := range depth {
		if i == sent {
			a.send("for the other")
		}
		if i >= sent {
			a.expect(fmt.Sprint(i))
		}
		a.send(fmt.Sprint("reply ", i))
		deep.expect(fmt.Sprint("reply ", i))
	}
	other.expect("for the other")
}

func TestAReplyPastTheLimitDropsItsClientAndLeavesTheLinkInStep(t *testing.T) {
	r := start(t, "limits: {client_replies: 1MiB}")
	greedy, other := r.client(), r.client()
	greedy.send("to a huge")
	a := r.link("a")
	a.expect("huge")
	other.send("to a small")
	a.expect("small")
	a.send(strings.Repeat("v", maxInFlightBytes+1<<20), "for the other")
	other.expect("for the other")
	greedy.expectClosed()
	r.wantDrop(metrics.ReplyLimit)
}

func TestARequestPastTheLimitDropsItsClient(t *testing.T) {
	r := start(t, "limits: {client_requests: 1MiB}")
	c := r.client()
	_, _ = c.Write(bytes.Repeat([]byte("v"), 2<<20)) // it may be closed first
	c.expectClosed()
	r.wantDrop(metrics.RequestLimit)
}

func TestOverTheMemoryLimitTheLargestClientIsDropped(t *testing.T) {
	r := start(t)
	small, large := r.client(), r.client()
	for c, size := range map[*peer]int{small: 100 << 10, large: 400 << 10} {
		_, err := c.Write(append([]byte("echo "), bytes.Repeat([]byte("v"), size)...))
		testenv.Check(t, err)
	}
	r.budget.Set(10, 20, 450<<10)
	testenv.Eventually(t, "the limit is passed", func() bool { _, over := r.budget.Memory(); return over })
	DropLargest([]*Pool{r.pool})
	large.expectClosed()
	small.ask("", "v...")
	r.wantDrop(metrics.MemoryLimit)
}

func (r *rig) wantDrop(why metrics.Drop) {
	r.t.Helper()
	if dropped := r.pool.Counters().Dropped; dropped[why] != 1 {
		r.t.Errorf("the counts of dropped clients are %v, and want one for %v", dropped, why)
	}
}
