package emulate

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	random "math/rand/v2"
	"time"

	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/redis/scripts"
	"github.com/ringproxy/ringproxy/internal/redis/sender"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

const (
	// A lock outlives a proxy that dies by lockLife. A move waits for one for twice that.
	lockLife = 5 * time.Second
	// The pause before another try is random, up to a bound that doubles between these.
	minPause, maxPause = 500 * time.Microsecond, 16 * time.Millisecond
	// isLocked is what a script gives if another move has the lock.
	isLocked = "locked"
)

// These go round the scripts, which have the lock as KEYS[2] and the move's token as ARGV[1].
var (
	lock   = fmt.Sprintf("if not redis.call('SET', KEYS[2], ARGV[1], 'NX', 'PX', %d) then return {ok = '%s'} end\n", lockLife.Milliseconds(), isLocked)
	unlock = "local isHeld = redis.call('GET', KEYS[2]) == ARGV[1]\nif isHeld then redis.call('DEL', KEYS[2]) end\n"

	unlockScript = scripts.New([]byte(unlock))
)

// A move takes one element to a key on another shard. It copies the element, and only when that is
// confirmed removes the original, so no failure can lose it. Meanwhile a lock at the source keeps other
// moves, of any proxy, from copying the same element.
type move struct {
	s            *sender.Sender
	call         *relay.Call
	source, dest []byte
	// member is part of the lock's name.
	member []byte
	token  []byte
	// begin makes one try.
	begin func()
	began time.Duration
	pause time.Duration
}

func (m *move) start(call *relay.Call) {
	m.call, m.token, m.began, m.pause = call, []byte(rand.Text()), m.s.Client.Worker().Loop.Now(), minPause
	m.begin()
}

func (m *move) tryAgain() {
	loop := m.s.Client.Worker().Loop
	if loop.Now()-m.began > 2*lockLife {
		shardlink.Fail(m.call, metrics.ShardDown, "SHARDDOWN other clients kept the source key busy; nothing was moved")
		return
	}
	loop.NewTimer(m.begin).Set(random.N(m.pause))
	m.pause = min(2*m.pause, maxPause)
}

// run runs a script at one of the two keys.
func (m *move) run(sc *scripts.Script, key []byte, then shardlink.OnReply, args ...[]byte) {
	place := m.s.Locate(key)
	name := sha256.Sum256(resp.AppendCommand(nil, key, m.member))
	lockKey := fmt.Appendf(nil, "%s%slock:%x", topology.BorrowedPrefix, place.Tag(), name[:16])
	m.s.SendScript(sender.At(place), sc.Eval([][]byte{key, lockKey}, append([][]byte{m.token}, args...)...), nil, then, m.call, 0)
}

// unlockThen does not mind a failure, since the lock then expires.
func (m *move) unlockThen(next func()) {
	m.run(unlockScript, m.source, func(resp.Value, *relay.Failure) { next() })
}

func (m *move) send(key, wire []byte, then shardlink.OnReply) {
	m.s.Send(sender.At(m.s.Locate(key)), wire, then, m.call, 0)
}

// failToCopy is for an error from the destination.
func (m *move) failToCopy(reply resp.Value, failure *relay.Failure) {
	reply = bytes.Clone(reply)
	m.unlockThen(func() {
		if failure != nil && failure.Reason == metrics.ShardLost {
			m.failInBoth(failure.Cause)
		} else {
			shardlink.PassError(m.call, reply, failure)
		}
	})
}

func (m *move) failInBoth(cause string) {
	shardlink.Fail(m.call, metrics.ShardLost, "SHARDLOST the element was not lost, but may now be in both keys ("+cause+")")
}

func (m *move) failTakenTwice() {
	shardlink.Fail(m.call, metrics.ShardLost, "SHARDLOST the element was copied to the destination, but another client took it from the source too")
}
