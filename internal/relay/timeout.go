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
	outages  uint32 // the shard's count of them when the link last heard from it
}

func (l *Link) timeouts() (silence, grace time.Duration) {
	timeout := l.worker.Layout.Config.Timeout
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
		l.checkIdle()
	case l.pending.first().waits:
		l.checkWaiting()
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

// checkIdle tests a leased link after its shard has had an outage. A machine that
// has vanished closes nothing, and the holder would wait for pushes for ever.
func (l *Link) checkIdle() {
	if !l.leased {
		return
	}
	l.noteProgress()
	if l.watchdog.outages != l.shard.Outages() {
		l.Verify(Step{Request: l.worker.protocol.Ping(), Check: func([]byte) error { return nil }})
	}
}

// checkWaiting cannot test the link, so it gives up when the probes have found the
// shard down twice running.
func (l *Link) checkWaiting() {
	d, down := &l.watchdog, l.shard.Down()
	if down != nil && d.inGrace {
		l.Close(down)
		return
	}
	d.inGrace = down != nil
	d.timer.Set(l.worker.Layout.Config.Timeout)
}
