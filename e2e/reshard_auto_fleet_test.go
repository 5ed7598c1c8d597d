//go:build unix

package e2e

import (
	"strings"
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

func TestAFleetMovesByARollingRestartAndAnOldFileUndoesNothing(t *testing.T) {
	t.Parallel()
	_, etcd := startEtcd(t)
	three := addrsOf(startShards(t, 3))
	nodes := startFleet(t, 2, three[:2], etcd, auto)
	keys := fill(t, nodes[0].addr, 500)
	roll := func(lines []string) {
		for _, n := range nodes {
			n.restartOn(lines)
			n.awaitReady(true)
			wantKeys(t, n.addr, keys)
		}
	}
	roll(three)
	for _, n := range nodes {
		n.awaitArrival(three)
	}
	roll(three[:2])
	for _, n := range nodes {
		n.awaitProblem("a layout that the fleet has left")
		equal(t, "the fingerprint", n.status().Fingerprint, layoutOf(t, three).Fingerprint)
	}
	// One reload is a wish, which the other proxy's file shares.
	nodes[0].reload(three[:2])
	for _, n := range nodes {
		n.awaitArrival(three[:2])
		wantKeys(t, n.addr, keys)
	}
	testenv.Dial(t, three[2]).Want("DBSIZE", ":0")
}

func TestTwoProxiesWithoutEtcdMoveNothingUntilTheyHaveIt(t *testing.T) {
	t.Parallel()
	_, etcd := startEtcd(t)
	three := addrsOf(startShards(t, 3))
	nodes := startFleet(t, 2, three[:2], auto)
	keys := fill(t, nodes[0].addr, 300)
	nodes[0].restartOn(three)
	nodes[0].awaitProblem("another proxy")
	for _, n := range nodes {
		wantKeys(t, n.addr, keys)
		n.restartOn(three, etcd)
		n.awaitReady(true)
	}
	for _, n := range nodes {
		n.awaitArrival(three)
		wantKeys(t, n.addr, keys)
	}
}

// A proxy routes by a plan only once it has written it to the shards, which a slow one draws out.
func TestAProxyKeepsThePlanThatItsFleetIsBeginning(t *testing.T) {
	t.Parallel()
	_, etcd := startEtcd(t)
	three := addrsOf(startShards(t, 3))
	slow := startWire(t, three[0])
	three[0] = slow.addr
	nodes := startFleet(t, 2, three[:2], etcd, auto)
	keys := fill(t, nodes[0].addr, 100)
	for _, lines := range [][]string{three, three[:2]} {
		before := strings.Count(nodes[0].Output(), "keys are moving")
		for _, n := range nodes {
			n.reload(lines)
		}
		slow.delay.Store(int64(300 * time.Millisecond))
		testenv.Eventually(t, "keys are moving", func() bool {
			for _, n := range nodes {
				if strings.Contains(n.Output(), "the keys stay where they are") {
					t.Fatal("a proxy has dropped the plan")
				}
			}
			return strings.Count(nodes[0].Output(), "keys are moving") > before
		})
		slow.delay.Store(0)
		for _, n := range nodes {
			n.awaitArrival(lines)
			wantKeys(t, n.addr, keys)
		}
	}
}
