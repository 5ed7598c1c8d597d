package emulate

import (
	"github.com/ringproxy/ringproxy/internal/redis/command"
	"github.com/ringproxy/ringproxy/internal/redis/scripts"
	"github.com/ringproxy/ringproxy/internal/redis/sender"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

// A set has a member only once, so two opposite moves could each find it at the destination, and each
// remove it. So none is added where it is locked, and none is removed without the lock.
var (
	// findScript gives -1 if there is no set, 0 if it lacks the member ARGV[2], and otherwise 1 with the lock.
	findScript = scripts.New([]byte(`local has = redis.pcall('SISMEMBER', KEYS[1], ARGV[2])
if has == 0 then return redis.call('EXISTS', KEYS[1]) - 1 end
if has ~= 1 then return has end
` + lock + `return 1`))
	addScript = scripts.New([]byte(`if redis.call('EXISTS', KEYS[2]) == 1 then return {ok = '` + isLocked + `'} end
return redis.pcall('SADD', KEYS[1], ARGV[2])`))
	dropScript = scripts.New([]byte(unlock + `if not isHeld then return {err = 'ERR its lock had expired'} end
return redis.pcall('SREM', KEYS[1], ARGV[2])`))
)

type memberMove struct {
	move
	wasAdded bool
}

// MoveMember is SMOVE.
func MoveMember(s *sender.Sender, call *relay.Call, request command.Request) {
	call.Exclusive()
	m := &memberMove{move: move{locker: locker{s: s}, source: request.Args[1], dest: request.Args[2], member: request.Args[3]}}
	m.begin = func() { m.run(findScript, m.source, m.found, m.member) }
	m.start(call)
}

func (m *memberMove) found(reply resp.Value, failure *relay.Failure) {
	switch {
	case shardlink.PassError(m.call, reply, failure):
	case reply.Kind() == '+':
		m.tryAgain()
	case reply.String() == "1":
		m.run(addScript, m.dest, m.added, m.member)
	case reply.String() == "0": // Redis still minds the destination's type
		m.send(m.dest, resp.AppendCommand(nil, []byte("SCARD"), m.dest), func(reply resp.Value, failure *relay.Failure) {
			if !shardlink.PassError(m.call, reply, failure) {
				m.answer(0)
			}
		})
	default:
		m.answer(0)
	}
}

func (m *memberMove) added(reply resp.Value, failure *relay.Failure) {
	switch {
	case reply.IsError():
		m.failToCopy(reply, failure)
	case reply.Kind() == '+':
		m.unlockThen(m.tryAgain)
	default:
		m.wasAdded = reply.String() == "1"
		m.run(dropScript, m.source, m.dropped, m.member)
	}
}

// dropped takes no copy back, since another client may have added the same member by now.
func (m *memberMove) dropped(reply resp.Value, _ *relay.Failure) {
	switch {
	case reply.IsError():
		m.failInBoth(reply.String())
	case reply.String() == "1":
		m.answer(1)
	case m.wasAdded:
		m.failTakenTwice()
	default:
		m.answer(0)
	}
}
