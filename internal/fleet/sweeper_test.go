package fleet_test

import (
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/internal/simulation"
)

const sweeps = "this proxy sweeps for its fleet"

func (f *testFleet) sweeperAndOther() (sweeper, other simulation.Proxy) {
	f.Helper()
	if f.p.HasLogged(sweeps) == f.q.HasLogged(sweeps) {
		f.Fatal("both proxies sweep, or neither does")
	}
	if f.p.HasLogged(sweeps) {
		return f.p, f.q
	}
	return f.q, f.p
}

func TestOneMemberSweepsAndTheOtherShowsItsProgress(t *testing.T) {
	inFleet(t, func(f *testFleet) {
		f.beginMove()
		time.Sleep(lease)
		_, other := f.sweeperAndOther()
		if progress := other.Report().Migration; progress.Moved < 5 || progress.Total != int64(len(f.keys)) {
			f.Fatalf("the other shows %+v", progress)
		}
		f.awaitStable("b")
		f.await("the sweeper has resigned", func() bool { return f.entries("sweeper") == nil })
	})
}

func TestTheSweeperIsReplacedWhenItsLeaseEnds(t *testing.T) {
	inFleet(t, func(f *testFleet) {
		f.beginMove()
		sweeper, other := f.sweeperAndOther()
		sweeper.Kill()
		if waited := f.await("the other sweeps", func() bool { return other.HasLogged(sweeps) }); waited < lease*3/4 || waited > lease*3/2 {
			f.Fatalf("the other took over after %v", waited)
		}
		f.awaitStable("b")
		f.wantAllOn("b")
	})
}

func TestASweepGoesOnWhileEtcdIsDown(t *testing.T) {
	inFleet(t, func(f *testFleet) {
		f.beginMove()
		f.StopEtcd(5 * lease)
		time.Sleep(5*lease - poll)
		f.wantAllOn("b")
		time.Sleep(2 * poll)
		f.awaitStable("b")
	})
}
