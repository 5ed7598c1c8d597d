package emulate

import (
	"bytes"
	"fmt"

	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/redis/scripts"
	"github.com/ringproxy/ringproxy/internal/redis/sender"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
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
	locker
	source, dest []byte
	// member is part of the lock's name.
	member []byte
}

// run runs a script at one of the two keys.
func (m *move) run(sc *scripts.Script, key []byte, then shardlink.OnReply, args ...[]byte) {
	place := m.s.Locate(key)
	m.s.SendScript(sender.At(place), sc.Eval([][]byte{key, lockName(place, key, m.member)}, append([][]byte{m.token}, args...)...), nil, then, m.call, 0)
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
