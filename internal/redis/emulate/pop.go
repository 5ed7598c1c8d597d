package emulate

import (
	"github.com/ringproxy/ringproxy/internal/redis/command"
	"github.com/ringproxy/ringproxy/internal/redis/sender"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

// PopInOrder is LMPOP or ZMPOP. It tries one key after another.
func PopInOrder(s *sender.Sender, call *relay.Call, pop command.Pop) {
	call.Exclusive()
	popFrom(0, s, call, pop)
}

func popFrom(i int, s *sender.Sender, call *relay.Call, pop command.Pop) {
	s.Send(sender.At(s.Locate(pop.Names[i])), pop.On(i), shardlink.PassReply{}, s.Client.Subcall(func(o relay.Outcome) {
		if resp.Value(o.Reply).IsNull() && i+1 < len(pop.Names) {
			popFrom(i+1, s, call, pop)
		} else {
			call.End(o)
		}
	}), 0)
}
