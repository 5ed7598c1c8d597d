package fleet_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/internal/migrate"
)

func TestAnOlderEtcdIsBroughtUpToTheRecord(t *testing.T) {
	inFleet(t, func(f *testFleet) {
		restore := f.BackUpEtcd()
		f.beginMove()
		f.awaitStable("b")
		newest := f.state()
		restore()
		f.await("etcd has the newest state", func() bool {
			f.wantServing(f.p, f.q)
			return f.state() == newest
		})
		if warning := "etcd is behind the shards' record"; !f.p.HasLogged(warning) && !f.q.HasLogged(warning) {
			f.Fatal("no proxy has warned of it")
		}
		f.wantAllOn("b")
	})
}

func TestAnEtcdThatIsEmptiedInMidMoveIsGivenThePlanToPrepareAgain(t *testing.T) {
	inFleet(t, func(f *testFleet) {
		f.beginMove()
		wanted := f.state()
		wanted.Phase = migrate.Preparing
		f.emptyEtcd()
		f.await("etcd has a state", func() bool { return f.entries("state") != nil })
		if state := f.state(); state != wanted {
			f.Fatalf("got %+v, want %+v", state, wanted)
		}
		f.awaitStable("b")
		f.wantAllOn("b")
	})
}

func TestAnEmptiedEtcdIsGivenTheStateOfAFleetThatHasNoRecord(t *testing.T) {
	inFleet(t, func(f *testFleet) {
		before := f.state()
		f.emptyEtcd()
		f.await("etcd has the state and both members", func() bool { return f.state() == before && len(f.entries("proxies/")) == 2 })
		f.wantServing(f.p, f.q)
	})
}

func TestAFleetThatIsFoundedWithAPlanCarriesItOut(t *testing.T) {
	inFleet(t, func(f *testFleet) {
		f.p.Stop()
		f.q.Stop()
		f.emptyEtcd()
		first := f.start("R", "a", "b")
		f.awaitStable("a")
		f.awaitStable("b")
		f.wantAllOn("b")
		f.wantServing(first)
	})
}

func TestAnEarlierReleaseCannotSendTheFleetBack(t *testing.T) {
	inFleet(t, func(f *testFleet) {
		earlier := f.state()
		f.beginMove()
		f.awaitStable("b")
		f.putState(fmt.Sprintf(`{"format":1,"to":%q,"phase":"stable"}`, earlier.To))
		f.awaitStable("b")
		f.wantServing(f.p, f.q)
	})
}

func TestAStateInALaterFormatGivesANewMemberNoPermit(t *testing.T) {
	inFleet(t, func(f *testFleet) {
		f.putState(fmt.Sprintf(`{"format":2,"to":%q,"phase":"stable"}`, f.state().To))
		late := f.start("R", "", "a")
		time.Sleep(lease)
		f.wantNoPermit(late)
		f.wantProblem(late, "format 2 is not known")
	})
}
