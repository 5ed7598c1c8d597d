package relay

import (
	"fmt"
	"slices"
	"sync"
	"testing"
)

func TestRepliesComeInTheOrderOfTheRequestsWhicheverShardAnswersFirst(t *testing.T) {
	r := start(t)
	c := r.client()
	c.send("to a 1", "to b 2", "echo 3", "to a 4")
	r.link("b").answer("2", "second")
	a := r.link("a")
	a.expect("1", "4")
	a.send("first", "fourth")
	c.expect("first", "second", "3", "fourth")
}

func TestASilentShardHoldsUpNoEarlierReplyAndNoOtherClient(t *testing.T) {
	r := start(t, "timeout: 1h")
	c, other := r.client(), r.client()
	c.send("to a 1", "to b 2", "to a 3")
	a := r.link("a")
	a.expect("1", "3")
	a.send("first", "third")
	c.expect("first")
	other.send("to a 4")
	a.answer("4", "fourth")
	other.expect("fourth")
	r.link("b").answer("2", "second")
	c.expect("second", "third")
}

func TestAClientThatIsKilledShiftsNoReplyOnASharedLink(t *testing.T) {
	r := start(t)
	leaver := r.client()
	leaver.send("to a theirs")
	a := r.link("a")
	a.expect("theirs")
	r.pool.eachClient((*Client).Kill)
	leaver.expectClosed()
	stayer := r.client()
	stayer.send("to a mine")
	a.expect("mine")
	a.send("for them", "for me")
	stayer.expect("for me")
}

func TestAClientThatQuitsIsAnsweredAndRunsNothingMore(t *testing.T) {
	r := start(t)
	c := r.client()
	c.send("to a 1", "quit", "echo late")
	r.link("a").answer("1", "first")
	c.expect("first", "ok")
	c.expectClosed()
}

func TestADrainAnswersWhatHasBeenRead(t *testing.T) {
	r := start(t)
	busy, idle := r.client(), r.client()
	idle.ask("echo x", "x")
	busy.send("to a 1")
	a := r.link("a")
	a.expect("1")
	var draining sync.WaitGroup
	draining.Go(func() { r.pool.Drain(t.Context()) })
	idle.expectClosed()
	a.send("first")
	busy.expect("first")
	busy.expectClosed()
	draining.Wait()
}

func TestSlowRequestsAreLoggedWithTheirShard(t *testing.T) {
	r := start(t, "slowlog: {after: 1ns, length: 2}")
	c := r.client()
	c.send("to b 0")
	b := r.link("b")
	for i := range 3 {
		b.answer(fmt.Sprint(i), "v")
		c.expect("v")
		c.send(fmt.Sprint("to b ", i+1))
	}
	var noted []string
	w := r.pool.workers[0]
	w.Loop.Call(func() {
		for _, e := range w.Slow.Entries {
			noted = append(noted, string(e.Request)+" at "+e.Shard)
		}
	})
	if slices.Sort(noted); !slices.Equal(noted, []string{"to b 1 at b", "to b 2 at b"}) {
		t.Errorf("the slow log has %q", noted)
	}
}
