package fleet_test

import (
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/internal/migrate"
)

func TestNothingMovesUntilEveryMemberHasHadThePlanForALease(t *testing.T) {
	inFleet(t, func(f *testFleet) {
		before := f.state()
		f.reload("a", "b", f.p)
		time.Sleep(5 * lease)
		f.wantServing(f.p, f.q)
		f.wantAllOn("a")
		f.wantProblem(f.p, "waiting for the same plan on")
		f.wantProblem(f.q, "a plan that this proxy's file lacks is waiting on")

		f.reload("a", "b", f.q)
		if waited := f.await("the state changes", func() bool { return f.state() != before }); waited < lease {
			f.Fatalf("the plan began after %v", waited)
		}
		f.awaitStable("b")
		f.wantAllOn("b")
		f.wantServing(f.p, f.q)
	})
}

func TestMembersWithDifferentPlansStartNeither(t *testing.T) {
	inFleet(t, func(f *testFleet) {
		f.reload("a", "b", f.p)
		f.reload("a", "c", f.q)
		time.Sleep(5 * lease)
		if state := f.state(); state.Phase != migrate.Stable {
			f.Fatalf("the state is %+v", state)
		}
		f.wantAllOn("a")
		f.wantServing(f.p, f.q)
	})
}

func TestADeadMemberHoldsUpAPlanOnlyForItsLease(t *testing.T) {
	inFleet(t, func(f *testFleet) {
		f.q.Kill()
		f.reload("a", "b", f.p)
		if waited := f.await("a key has moved", func() bool { return f.keysOn("b") > 0 }); waited > 3*lease {
			f.Fatalf("the plan began after %v", waited)
		}
	})
}

func TestAMemberThatStopsLeavesAtOnce(t *testing.T) {
	inFleet(t, func(f *testFleet) {
		f.q.Stop()
		if members := f.entries("proxies/"); len(members) != 1 {
			f.Fatalf("etcd has %+v", members)
		}
	})
}

func TestARollbackStartsWhenEveryMemberHasIt(t *testing.T) {
	inFleet(t, func(f *testFleet) {
		f.beginMove()
		forward, moved := f.state(), f.keysOn("b")
		f.reload("b", "a", f.p)
		time.Sleep(lease + lease/4)
		if state := f.state(); state != forward || f.keysOn("b") <= moved {
			f.Fatalf("keys have stopped moving forward, in the state %+v", state)
		}

		f.reload("b", "a", f.q)
		f.awaitStable("a")
		f.wantAllOn("a")
		f.wantServing(f.p, f.q)
		if state := f.state(); state.Generation != forward.Generation+1 {
			f.Fatalf("%+v has followed %+v", state, forward)
		}
	})
}
