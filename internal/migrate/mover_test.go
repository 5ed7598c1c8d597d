package migrate_test

import (
	"errors"
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/simulation"
	"github.com/ringproxy/ringproxy/internal/testenv"
	"github.com/ringproxy/ringproxy/internal/topology"
)

func TestTheKeysThatAClientAsksForMoveAndNoOthers(t *testing.T) {
	migrating(t, config.Redis, "a", "b", func(m *migration) {
		asked, others := append(numbered(0, "k", 25), numbered(1, "k", 2)...), numbered(2, "k", 2)
		m.Fill("a", append(others, asked...)...)
		m.begin()
		m.move(append(asked, topology.Key{Name: "missing"})...)
		m.wantOn("b", asked...)
		m.wantOn("a", others...)
		want(m, "a value", m.b.Get(asked[3]), "k3")
		want(m, "the count", m.keeper.Moved.Load(), 27)
	})
}

func TestAKeyKeepsItsLifetime(t *testing.T) {
	migrating(t, config.Redis, "a", "b", func(m *migration) {
		testenv.Check(m, m.NewStore().Plant(m.Context(), m.shard("a"), someKey))
		m.begin()
		time.Sleep(30 * time.Second)
		m.move(someKey)
		time.Sleep(29 * time.Second)
		m.wantOn("b", someKey)
		time.Sleep(2 * time.Second)
		m.wantOn("", someKey)
	})
}

func TestASourceKeepsItsCopyUntilTheReplicaHasIt(t *testing.T) {
	migrating(t, config.Redis, "a", "b", func(m *migration) {
		m.Fill("a", someKey)
		m.b.AddReplica()
		m.begin()
		m.b.StallReplica(time.Minute)
		wantError(m, <-m.startMove(someKey), "shard b: only 0 of the 1 replicas")
		m.wantOn("ab", someKey)

		time.Sleep(time.Minute)
		m.move(someKey)
		m.wantOn("b", someKey)
		want(m, "the replica's copy", m.b.GetFromReplica(someKey), "k")
		want(m, "set aside", m.setAside(), nil)
	})
}

func TestAReplicaThatHasLeftIsWaitedForThirtySeconds(t *testing.T) {
	migrating(t, config.Redis, "a", "b", func(m *migration) {
		m.Fill("a", someKey)
		m.b.AddReplica()
		m.begin()
		m.b.DetachReplica()
		time.Sleep(29 * time.Second)
		wantError(m, <-m.startMove(someKey), "only 0 of the 1 replicas")
		time.Sleep(2 * time.Second)
		m.move(someKey)
		m.wantOn("b", someKey)
	})
}

func TestASourceThatStallsHoldsUpNoOther(t *testing.T) {
	migrating(t, config.Redis, "ab", "c", func(m *migration) {
		byOwner := map[string]topology.Key{}
		for _, k := range numbered(0, "k", 20) {
			m.Fill("ab", k)
			byOwner[m.Holders(k)] = k
		}
		m.begin()
		m.a.Pause(30 * time.Second)
		stalled := m.startMove(byOwner["a"])
		m.move(byOwner["b"])
		m.staysPending("the stalled move", stalled, simulation.Timeout/2)
		wantError(m, <-stalled, "shard a")
		m.wantOn("a", byOwner["a"])
		m.wantOn("c", byOwner["b"])
	})
}

func TestARequestWaitsUntilTheMoverIsOpened(t *testing.T) {
	migrating(t, config.Redis, "a", "b", func(m *migration) {
		m.Fill("a", someKey)
		m.prepare(migrate.Unused)
		moved := m.startMove(someKey)
		m.staysPending("the move", moved, simulation.Timeout/2)
		m.wantOn("a", someKey)
		m.mover.SetClosed(nil)
		testenv.Check(m, <-moved)
		m.wantOn("b", someKey)
	})
}

func TestAMoverThatStaysClosedGivesItsReasonAndThenMakesNobodyWait(t *testing.T) {
	migrating(t, config.Redis, "a", "b", func(m *migration) {
		m.prepare(migrate.Unused)
		why, began := errors.New("the checks have failed"), time.Now()
		m.mover.SetClosed(why)
		want(m, "the first answer", <-m.startMove(someKey), why)
		want(m, "its wait", time.Since(began).Round(time.Second), simulation.Timeout)
		began = time.Now()
		want(m, "the second answer", <-m.startMove(someKey), why)
		want(m, "its wait", time.Since(began), 0)
	})
}

func TestAMoverThatHasStoppedSendsClientsToTheNextLayout(t *testing.T) {
	migrating(t, config.Redis, "a", "b", func(m *migration) {
		m.prepare(migrate.Unused)
		waiting := m.startMove(someKey)
		m.stop()
		want(m, "a request that was waiting", <-waiting, topology.ErrRetired)
		want(m, "a later one", <-m.startMove(someKey), topology.ErrRetired)
	})
}

func TestNoKeyMovesWithoutAPermit(t *testing.T) {
	migrating(t, config.Redis, "a", "b", func(m *migration) {
		m.Fill("a", someKey)
		m.permit = new(topology.Permit)
		m.begin()
		want(m, "the answer", <-m.startMove(someKey), topology.ErrUnsure)
		m.wantOn("a", someKey)
		m.permit.Extend(time.Now().Add(time.Minute))
		m.move(someKey)
		m.wantOn("b", someKey)
	})
}

// holdsUp has one proxy take a hold, which must stop the mover's move for as long as it lasts.
func (m *migration) holdsUp(mover *migration) {
	m.Helper()
	var release func()
	held := make(chan error, 1)
	m.mover.Hold(func(r func(), err error) { release = r; held <- err })
	testenv.Check(m, <-held)
	moved := mover.startMove(someKey)
	func() {
		defer release()
		m.staysPending("the move", moved, simulation.Timeout/4)
		m.wantOn("a", someKey)
	}()
	testenv.Check(m, <-moved)
	m.wantOn("b", someKey)
}

func TestAHoldStopsMovesUntilItIsReleased(t *testing.T) {
	migrating(t, config.Redis, "a", "b", func(m *migration) {
		m.Fill("a", someKey)
		m.begin()
		m.holdsUp(m)
	})
}

func TestInAFleetAHoldStopsAnotherProxysMoves(t *testing.T) {
	migrating(t, config.Redis, "a", "b", func(m *migration) {
		m.Fill("a", someKey)
		m.permit = new(topology.Permit)
		m.permit.Extend(time.Now().Add(time.Minute))
		m.begin()
		other := newMigration(m.T, m.World, "a", "b")
		other.permit = m.permit
		other.sync()
		other.runMover(new(migrate.History))
		other.mover.SetClosed(nil)
		m.holdsUp(other)
	})
}
