package relay

import (
	"testing"
	"time"
)

func TestClientsSpreadWhenOneWorkerIsNearlyFullAndGatherWellBelowThat(t *testing.T) {
	var now, used time.Duration
	balancer := NewCPUBalancer(func() time.Duration { return used })
	for _, step := range []struct {
		cores  float64
		spread bool
	}{{0.1, false}, {0.7, false}, {0.8, true}, {3, true}, {0.5, true}, {0.4, false}, {0.6, false}} {
		now, used = now+balanceEvery, used+time.Duration(step.cores*float64(balanceEvery))
		if balancer.isSpread(now) != step.spread || balancer.isSpread(now+time.Millisecond) != step.spread {
			t.Fatalf("%+v did not hold", step)
		}
	}
}
