package relay

import (
	"fmt"
	"testing"

	"github.com/ringproxy/ringproxy/internal/loop"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

func (r *rig) needHandovers() {
	if r.pool.workers[0].Loop.Driver() == loop.Portable {
		r.t.Skip("only the native drivers hand clients over")
	}
}

func TestAClientLosesNoInputAndIsCountedOnceAsItChangesWorker(t *testing.T) {
	r := startWith(t, fixedBalancer{isRestless: true})
	r.needHandovers()
	c, counter := r.client(), r.client()
	c.ask("echo x", "x")
	for i := 0; r.pool.Counters().Handovers < 20; i++ {
		// Each write ends in the middle of a request.
		_, err := fmt.Fprintf(c, "echo %d\necho half", i)
		testenv.Check(t, err)
		c.expect(fmt.Sprint(i))
		counter.ask("count", "2")
		c.ask(" and the rest", "and the rest")
	}
}

func TestAClientWithALeaseKeepsItsWorker(t *testing.T) {
	r := startWith(t, fixedBalancer{isRestless: true})
	r.needHandovers()
	c := r.client()
	r.lease(c)
	for range 4 * minReads {
		c.ask("worker", "0")
	}
}

// The first client is assigned the second worker, and gathered on the first.
func TestAClientThatMustStayWaitsOutAPauseToReachItsAssignedWorker(t *testing.T) {
	r := start(t, "timeout: 1h")
	r.needHandovers()
	c, resume := r.client(), r.pool.pauseHandovers()
	c.send("worker", "stay", "worker")
	c.expect("0")
	r.letTurn(200)
	resume()
	c.expect("1", "1")
}

func TestAClientIsServedWhereItIsIfAPauseNeverEnds(t *testing.T) {
	r := start(t, "timeout: 500ms")
	r.needHandovers()
	c := r.client()
	defer r.pool.pauseHandovers()()
	c.ask("stay", "0")
}

func TestADrainAnswersAClientThatIsWaitingToChangeWorker(t *testing.T) {
	r := start(t, "timeout: 1h")
	r.needHandovers()
	c := r.client()
	defer r.pool.pauseHandovers()()
	c.send("worker", "stay")
	c.expect("0")
	r.letTurn(10)
	r.pool.Drain(t.Context())
	c.expect("0")
	c.expectClosed()
}
