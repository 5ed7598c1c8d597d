package relay

import (
	"errors"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/ringproxy/ringproxy/internal/testenv"
	"github.com/ringproxy/ringproxy/internal/topology"
)

func TestEachClientTakesANewLayoutOnceItHasNothingInFlight(t *testing.T) {
	r := start(t)
	busy, idle := r.client(), r.client()
	busy.send("to b 1")
	b := r.link("b")
	b.expect("1")

	var swapping sync.WaitGroup
	var hasReturned atomic.Bool
	next := newLayout(t, "ac", r.layout)
	swapping.Go(func() { hasReturned.Store(r.pool.Swap(next)(t.Context()) == nil) })
	w := r.pool.workers[0]
	testenv.Eventually(t, "the worker has it", func() (has bool) { w.Loop.Call(func() { has = w.Layout == next }); return has })
	busy.send("to c late")
	r.letTurn(10)
	idle.send("to c 2")
	c := r.link("c")
	c.expect("2")
	if hasReturned.Load() {
		t.Error("Swap has returned while a client used the old layout")
	}

	b.send("first")
	busy.expect("first")
	c.expect("late")
	b.expectClosed()
	if swapping.Wait(); !hasReturned.Load() {
		t.Error("Swap has failed")
	}
}

// A heldMover lets the test end each move and hold.
type heldMover struct {
	moves chan func(error)
	holds chan func(release func(), err error)
}

func (m *heldMover) Move(_ topology.Need, done func(error))    { m.moves <- done }
func (m *heldMover) Hold(done func(release func(), err error)) { m.holds <- done }

func (r *rig) startMoving() *heldMover {
	m, next := &heldMover{make(chan func(error), 1), make(chan func(func(), error), 1)}, *r.layout
	next.Mover = m
	testenv.Check(r.t, r.pool.Swap(&next)(r.t.Context()))
	return m
}

func TestARequestForAMovingKeyWaitsWithThoseBehindItAndHoldsUpNoOtherClient(t *testing.T) {
	r := start(t)
	mover, c := r.startMoving(), r.client()
	c.send("key a moving", "to a behind")
	moved := <-mover.moves
	r.client().send("to a other")
	a := r.link("a")
	a.expect("other")
	moved(nil)
	a.expect("moving", "behind")
}

func TestAKeyThatCannotMoveFailsOnlyItsOwnRequest(t *testing.T) {
	r := start(t)
	mover, c := r.startMoving(), r.client()
	c.send("key a stuck", "to a behind")
	(<-mover.moves)(errors.New("it is full"))
	r.link("a").answer("behind", "second")
	c.expect("SHARDDOWN keys cannot be moved now (it is full); the request was not sent", "second")
}

func TestNoKeyMovesUntilARequestAboutAllKeysIsAnswered(t *testing.T) {
	r := start(t)
	mover, c, released := r.startMoving(), r.client(), make(chan struct{})
	c.send("all a flush")
	(<-mover.holds)(func() { close(released) }, nil)
	a := r.link("a")
	a.expect("flush")
	r.letTurn(10)
	select {
	case <-released:
		t.Fatal("the hold has ended before the reply")
	default:
	}
	a.send("flushed")
	c.expect("flushed")
	<-released
}
