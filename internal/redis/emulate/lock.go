package emulate

import (
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	random "math/rand/v2"
	"time"

	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/redis/sender"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

const (
	// A lock outlives a proxy that dies by lockLife. A command waits for one for twice that.
	lockLife = 5 * time.Second
	// The pause before another try is random, up to a bound that doubles between these.
	minPause, maxPause = 500 * time.Microsecond, 16 * time.Millisecond
	// isLocked is what a script gives if another command has the lock.
	isLocked = "locked"
)

// lockName is that of a key beside the one that it locks, or locks one member of.
func lockName(at topology.Place, key, member []byte) []byte {
	name := sha256.Sum256(resp.AppendCommand(nil, key, member))
	return fmt.Appendf(nil, "%s%slock:%x", topology.BorrowedPrefix, at.Tag(), name[:16])
}

// A locker is a command that keeps other emulated commands, of any proxy, away from its keys.
type locker struct {
	s     *sender.Sender
	call  *relay.Call
	token []byte
	// begin makes one try.
	begin func()
	began time.Duration
	pause time.Duration
}

func (l *locker) start(call *relay.Call) {
	l.call, l.token, l.began, l.pause = call, []byte(rand.Text()), l.s.Client.Worker().Loop.Now(), minPause
	l.begin()
}

func (l *locker) tryAgain() {
	loop := l.s.Client.Worker().Loop
	if loop.Now()-l.began > 2*lockLife {
		shardlink.Fail(l.call, metrics.ShardDown, "SHARDDOWN other clients kept a key busy; nothing was done")
		return
	}
	loop.NewTimer(l.begin).Set(random.N(l.pause))
	l.pause = min(2*l.pause, maxPause)
}

func (l *locker) answer(n int64) { l.call.Finish(resp.AppendInt(nil, n)) }
