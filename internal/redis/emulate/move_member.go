package emulate

import (
	"github.com/ringproxy/ringproxy/internal/redis/command"
	"github.com/ringproxy/ringproxy/internal/redis/handshake"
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
	inPlaceScript = scripts.New([]byte(`local locks = redis.pcall('EXISTS', KEYS[3], KEYS[4])
if locks == 1 or locks == 2 then return {ok = '` + isLocked + `'} end
return redis.pcall('SMOVE', KEYS[1], KEYS[2], ARGV[1])`))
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

// MoveMemberInPlace is SMOVE between two keys of one place. It waits while the member is locked in either, since
// otherwise this could happen, with a and a2 on one shard:
//
//	SMOVE a b    adds the member to b
//	SMOVE b a2   moves it on
//	SMOVE a2 a   finds it in a still, and only removes it from a2
//	SMOVE a b    removes it from a, and it is in no set
func MoveMemberInPlace(s *sender.Sender, call *relay.Call, request command.Request) {
	call.Exclusive()
	source, dest, member := request.Args[1], request.Args[2], request.Args[3]
	l, place := &locker{s: s}, s.Locate(source)
	wire := inPlaceScript.Eval([][]byte{source, dest, lockName(place, source, member), lockName(place, dest, member)}, member)
	moved := shardlink.OnReply(func(reply resp.Value, failure *relay.Failure) {
		switch {
		case failure == nil && (reply.HasCode("NOPERM") || handshake.IsUnknown(reply)): // so no move can take a lock there
			s.Send(sender.At(place), request.Wire, shardlink.PassReply{}, call, 0)
		case shardlink.PassError(call, reply, failure):
		case reply.Kind() == '+':
			l.tryAgain()
		default:
			call.Finish(reply)
		}
	})
	l.begin = func() { s.SendScript(sender.At(place), wire, nil, moved, call, 0) }
	l.start(call)
}
