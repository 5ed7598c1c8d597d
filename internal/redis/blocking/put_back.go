package blocking

import (
	"slices"

	"github.com/ringproxy/ringproxy/internal/redis/command"
	"github.com/ringproxy/ringproxy/internal/redis/scripts"
	"github.com/ringproxy/ringproxy/internal/redis/sender"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

// pushWhenFull runs the command ARGV[1] on its key, with ARGV[2] options and then the rest in batches
// that Lua can pass.
var pushWhenFull = scripts.NewForFullServers(`local first = 3 + tonumber(ARGV[2])
for i = first, #ARGV, 1000 do
  local call = {ARGV[1], KEYS[1], unpack(ARGV, 3, first - 1)}
  for j = i, math.min(i + 999, #ARGV) do call[#call + 1] = ARGV[j] end
  redis.call(unpack(call))
end`)

// putBack returns popped elements to the end that they came from.
func (w *Wait) putBack(reply resp.Value) {
	words := appendLeaves(nil, slices.Clone(reply))
	if len(words) < 2 {
		w.request.Call.Finish(nil)
		return
	}
	key, elements := words[0], words[1:]
	slices.Reverse(elements) // which also puts each score before its member
	push, options := []byte("RPUSH"), [][]byte(nil)
	if w.request.Command.Pops == command.SortedSet {
		push, options = []byte("ZADD"), [][]byte{[]byte("NX")}
	} else if w.left {
		push = []byte("LPUSH")
	}
	s, call, dest := w.s, w.request.Call, sender.At(w.s.Locate(key))
	end := shardlink.OnReply(func(reply resp.Value, _ *relay.Failure) {
		if reply.IsError() {
			s.Client.Worker().Log.Warn("an element popped for a client that had left could not be put back", "error", reply.String())
		}
		call.Finish(nil)
	})
	s.Send(dest, resp.AppendCommand(nil, slices.Concat([][]byte{push, key}, options, elements)...), shardlink.OnReply(func(reply resp.Value, failure *relay.Failure) {
		if !reply.HasCode("OOM") {
			end(reply, failure)
			return
		}
		args := slices.Concat([][]byte{push, {'0' + byte(len(options))}}, options, elements)
		s.Send(dest, pushWhenFull.Eval([][]byte{key}, args...), end, call, 0)
	}), call, 0)
}

func appendLeaves(dst [][]byte, v resp.Value) [][]byte {
	for item := range v.All() {
		if item.Kind() == '*' {
			dst = appendLeaves(dst, item)
		} else {
			dst = append(dst, item.Text())
		}
	}
	return dst
}
