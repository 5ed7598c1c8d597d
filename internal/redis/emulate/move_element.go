package emulate

import (
	"bytes"
	"strings"

	"github.com/ringproxy/ringproxy/internal/redis/command"
	"github.com/ringproxy/ringproxy/internal/redis/scripts"
	"github.com/ringproxy/ringproxy/internal/redis/sender"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

// peekScript gives the element at the index ARGV[2], and takes the lock if there is one.
var peekScript = scripts.New([]byte(`local element = redis.pcall('LINDEX', KEYS[1], ARGV[2])
if type(element) ~= 'string' then return element end
` + lock + `return element`))

// takeScript removes the element ARGV[3] from the end that has the index ARGV[2], and gives 0 if it is
// gone. Others may have been pushed beyond it since.
var takeScript = scripts.New([]byte(unlock + `local isLeft = ARGV[2] == '0'
if redis.call('TYPE', KEYS[1]).ok ~= 'list' then return 0 end
if redis.call('LINDEX', KEYS[1], ARGV[2]) == ARGV[3] then
  redis.call(isLeft and 'LPOP' or 'RPOP', KEYS[1])
  return 1
end
if not redis.call('LPOS', KEYS[1], ARGV[3], 'RANK', isLeft and 1 or -1, 'MAXLEN', 10000) then return 0 end
return redis.call('LREM', KEYS[1], isLeft and 1 or -1, ARGV[3])`))

// A ListMove is LMOVE or RPOPLPUSH, or one try of a blocking form.
type ListMove struct {
	move
	fromLeft, toLeft bool
	element          []byte
}

// NewListMove reports false if a direction is neither LEFT nor RIGHT.
func NewListMove(s *sender.Sender, request command.Request) (*ListMove, bool) {
	args := request.Args
	m := &ListMove{move: move{locker: locker{s: s}, source: args[1], dest: args[2]}, toLeft: true}
	m.begin = func() { m.run(peekScript, m.source, m.peeked, indexOf(m.fromLeft)) }
	if strings.HasSuffix(request.Command.Name, "rpoplpush") {
		return m, true
	}
	m.fromLeft, m.toLeft = resp.Is(args[3], "left"), resp.Is(args[4], "left")
	return m, (m.fromLeft || resp.Is(args[3], "right")) && (m.toLeft || resp.Is(args[4], "right"))
}

func indexOf(isLeft bool) []byte {
	if isLeft {
		return decimal(0)
	}
	return decimal(-1)
}

// Run answers the call with the element, or with a null if there is none.
func (m *ListMove) Run(call *relay.Call) { m.start(call) }

func (m *ListMove) peeked(reply resp.Value, failure *relay.Failure) {
	switch {
	case shardlink.PassError(m.call, reply, failure):
	case reply.IsNull():
		m.call.Finish(m.s.Version().AppendNull(nil))
	case reply.Kind() == '+':
		m.tryAgain()
	default:
		m.element = bytes.Clone(reply.Text())
		push := "RPUSH"
		if m.toLeft {
			push = "LPUSH"
		}
		m.send(m.dest, resp.AppendCommand(nil, []byte(push), m.dest, m.element), m.pushed)
	}
}

func (m *ListMove) pushed(reply resp.Value, failure *relay.Failure) {
	if reply.IsError() {
		m.failToCopy(reply, failure)
	} else {
		m.run(takeScript, m.source, m.taken, indexOf(m.fromLeft), m.element)
	}
}

// taken takes the copy back if a plain pop, which knows of no lock, got the element first.
func (m *ListMove) taken(reply resp.Value, _ *relay.Failure) {
	switch {
	case reply.IsError():
		m.failInBoth(reply.String())
	case reply.String() == "0":
		m.run(takeScript, m.dest, m.takenBack, indexOf(m.toLeft), m.element)
	default:
		m.call.Finish(resp.AppendBulk(nil, m.element))
	}
}

func (m *ListMove) takenBack(reply resp.Value, _ *relay.Failure) {
	if reply.String() == "1" {
		m.tryAgain()
	} else {
		m.failTakenTwice()
	}
}
