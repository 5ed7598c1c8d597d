package relay

import (
	"fmt"
	"time"

	"github.com/ringproxy/ringproxy/internal/loop"
)

// A watchdog closes a link whose shard owes replies and makes no progress.
//
// The last fifth of the timeout is timed afresh, as a grace. If the proxy itself
// has stalled, the shard then still gets time to answer what was written late.
type watchdog struct {
	timer    *loop.Timer
	progress time.Duration // when the oldest pending request last got on
	inGrace  bool
}

func (l *Link) timeouts() (silence, grace time.Duration) {
	timeout := l.worker.Layout.Timeout
	return timeout - timeout/5, timeout / 5
}

func (l *Link) noteProgress() {
	d := &l.watchdog
	d.progress, d.inGrace = l.worker.Loop.Now(), false
	if !d.timer.IsSet() && l.conn != nil {
		silence, _ := l.timeouts()
		d.timer.Set(silence)
	}
}

func (l *Link) checkProgress() {
	d := &l.watchdog
	silence, grace := l.timeouts()
	switch left := d.progress + silence - l.worker.Loop.Now(); {
	case l.pending.len() == 0:
	case left > 0:
		d.timer.Set(left)
	case !d.inGrace:
		d.inGrace = true
		d.timer.Set(grace)
	default:
		err := fmt.Errorf("silent for %v", silence+grace)
		l.shard.Fail(err)
		l.Close(err)
	}
}
