package emulate

import (
	"bytes"
	"maps"
	"slices"

	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/redis/command"
	"github.com/ringproxy/ringproxy/internal/redis/scripts"
	"github.com/ringproxy/ringproxy/internal/redis/sender"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// unsetScript deletes the keys that still have the values that they were given.
var unsetScript = scripts.New([]byte(`for i, key in ipairs(KEYS) do
  if redis.pcall('GET', key) == ARGV[i] then redis.call('DEL', key) end
end
return 0`))

// A batch is the keys of one place, with their values.
type batch struct {
	place        topology.Place
	keys, values [][]byte
}

// A setNew sets one batch after another, in the same order on every proxy. So of two that race for the
// same keys, one gets them all.
type setNew struct {
	s       *sender.Sender
	call    *relay.Call
	batches []*batch
}

// SetIfAllNew is MSETNX.
func SetIfAllNew(s *sender.Sender, call *relay.Call, request command.Request) {
	call.Exclusive()
	byPlace := map[int]*batch{}
	for pair := range slices.Chunk(request.Args[1:], 2) {
		place := s.Locate(pair[0])
		if byPlace[place.Number()] == nil {
			byPlace[place.Number()] = &batch{place: place}
		}
		b := byPlace[place.Number()]
		b.keys, b.values = append(b.keys, pair[0]), append(b.values, pair[1])
	}
	n := &setNew{s: s, call: call}
	f := s.FanOut(call, func(f *sender.Fanout) {
		if slices.ContainsFunc(f.Parts, func(p sender.Part) bool { return p.Reply.String() != "0" }) {
			call.Finish(resp.AppendInt(nil, 0))
		} else {
			n.set(0)
		}
	})
	for _, number := range slices.Sorted(maps.Keys(byPlace)) {
		b := byPlace[number]
		n.batches = append(n.batches, b)
		f.Send(sender.Dest{Place: b.place, OnlyReads: true}, resp.AppendCommand(nil, append([][]byte{[]byte("EXISTS")}, b.keys...)...))
	}
	f.Done()
}

func (n *setNew) set(i int) {
	b, words := n.batches[i], [][]byte{[]byte("MSETNX")}
	for j, key := range b.keys {
		words = append(words, key, b.values[j])
	}
	n.s.Send(sender.At(b.place), resp.AppendCommand(nil, words...), shardlink.OnReply(func(reply resp.Value, failure *relay.Failure) {
		switch isSet := reply.String() == "1"; {
		case isSet && i+1 < len(n.batches):
			n.set(i + 1)
		case isSet || i == 0:
			shardlink.PassReply{}.Receive(n.call, 0, reply, failure)
		default:
			n.unset(n.batches[:i], bytes.Clone(reply), failure)
		}
	}), n.call, 0)
}

// unset takes back the batches that were set, and then gives the reply of the one that was not.
func (n *setNew) unset(batches []*batch, reply []byte, failure *relay.Failure) {
	f := n.s.FanOut(n.call, func(f *sender.Fanout) {
		if i := slices.IndexFunc(f.Parts, sender.Part.HasFailed); i >= 0 {
			shardlink.Fail(n.call, metrics.ShardLost, "SHARDLOST only some of the keys were set, and could not be unset ("+f.Parts[i].Reply.String()+")")
		} else {
			shardlink.PassReply{}.Receive(n.call, 0, reply, failure)
		}
	})
	f.Lenient = true
	for _, b := range batches {
		n.s.SendScript(sender.At(b.place), unsetScript.Eval(b.keys, b.values...), nil, f, f.Call, f.AddPart(b.place.Shard))
	}
	f.Done()
}
