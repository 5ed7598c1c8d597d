package relay

import (
	"testing"
	"time"
)

func TestClientsSpreadWhenOneWorkerIsNearlyFullAndGatherWellBelowThat(t *testing.T) {
	var now, used time.Duration
	crew := NewCrew(func() time.Duration { return used })
	for _, step := range []struct {
		cores  float64
		spread bool
	}{{0.1, false}, {0.7, false}, {0.8, true}, {3, true}, {0.5, true}, {0.4, false}, {0.6, false}} {
		now, used = now+crewReview, used+time.Duration(step.cores*float64(crewReview))
		if crew.isSpread(now) != step.spread || crew.isSpread(now+time.Millisecond) != step.spread {
			t.Fatalf("%+v did not hold", step)
		}
	}
}
