package loop

import (
	"testing"
	"time"
)

func TestALoopPausesOnlyUnderAHeavyLoadFromManyClients(t *testing.T) {
	var l gatherPause
	for _, load := range []struct {
		what  string
		ready int
		cycle time.Duration
		pays  bool
	}{
		{"one client", 1, 100 * time.Microsecond, false},
		{"many busy clients", 5, time.Millisecond, true},
		{"a few that wait for each reply", 5, 200 * time.Microsecond, false},
		{"many quiet ones", 1, time.Minute, false},
	} {
		for range 300 {
			l.noteTurn(load.ready)
			l.noteRead(load.cycle)
		}
		if l.pays() != load.pays {
			t.Errorf("%s: %+v", load.what, l)
		}
	}
}
