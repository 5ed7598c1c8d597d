package fleet_test

import (
	"testing"
	"time"
)

func TestAMemberWhoseFileLacksTheLayoutHasNoPermitUntilItIsReloaded(t *testing.T) {
	inFleet(t, func(f *testFleet) {
		stray := f.start("R", "", "c")
		time.Sleep(2 * lease)
		f.wantNoPermit(stray)
		f.wantProblem(stray, "its file lacks the fleet's layout")
		f.wantServing(f.p, f.q)

		f.reload("", "a", stray)
		time.Sleep(lease)
		f.wantServing(stray)
	})
}

func TestAMemberThatServesNothingHoldsUpNoPlan(t *testing.T) {
	inFleet(t, func(f *testFleet) {
		stray := f.start("R", "", "c")
		f.beginMove()
		f.wantNoPermit(stray)
	})
}

func TestShardsConfirmTheLayoutWhileEtcdIsDown(t *testing.T) {
	inFleet(t, func(f *testFleet) {
		f.StopEtcd(time.Hour)
		for range 20 {
			time.Sleep(lease / 4)
			f.wantServing(f.p, f.q)
		}
		f.wantProblem(f.p, "etcd is unavailable")
	})
}

func TestAPermitThatNothingConfirmsEndsWithinALease(t *testing.T) {
	inFleet(t, func(f *testFleet) {
		f.StopEtcd(3 * lease)
		f.Shard("a").Pause(2 * lease)
		time.Sleep(lease)
		f.wantNoPermit(f.p)
		time.Sleep(3 * lease)
		f.wantServing(f.p, f.q)
	})
}

func TestAMemberThatStartsWhileEtcdIsDownServesNothingUntilItIsBack(t *testing.T) {
	inFleet(t, func(f *testFleet) {
		f.StopEtcd(3 * lease)
		late := f.start("R", "", "a")
		time.Sleep(2 * lease)
		f.wantNoPermit(late)
		time.Sleep(2 * lease)
		f.wantServing(late)
	})
}

func TestAMemberThatIsCutOffFromEtcdLosesItsPermitBeforeAnyKeyMoves(t *testing.T) {
	inFleet(t, func(f *testFleet) {
		f.q.CutOffFromEtcd(time.Hour)
		time.Sleep(2 * lease)
		f.wantServing(f.q)
		before := f.state()
		f.reload("a", "b", f.p)
		f.await("the state changes", func() bool { return f.state() != before })
		f.wantNoPermit(f.q)
		f.awaitStable("b")
		f.wantNoPermit(f.q)
	})
}
