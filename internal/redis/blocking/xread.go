package blocking

import (
	"slices"

	"github.com/ringproxy/ringproxy/internal/redis/command"
	"github.com/ringproxy/ringproxy/internal/redis/sender"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

// A streamRead is an XREAD whose streams are on several shards. Each stream is
// read by itself, which keeps the reply in the order of the keys.
type streamRead struct {
	s          *sender.Sender
	options    [][]byte // up to and including STREAMS
	names, ids [][]byte
}

// ReadAcross is XREAD, with or without BLOCK, for streams that are on several shards.
func ReadAcross(r Request, keys []int, notifiers *Notifiers) {
	args, first := r.Args, keys[0]
	x := &streamRead{s: r.Sender, options: args[:first], names: args[first:][:len(keys)], ids: args[first+len(keys):]}
	timeout, ok := r.Timeout()
	if !ok || r.Sender.IsPlanning() { // no BLOCK, or one that the shards will reject
		x.try(r.Call, 0)
		return
	}
	x.options = slices.Clone(x.options)
	for _, at := command.StreamOptions(append(x.options, nil)); at > 0; _, at = command.StreamOptions(append(x.options, nil)) {
		x.options = slices.Delete(x.options, at-1, at+1)
	}
	w := start(r, keys)               // x.ids is part of its arguments, so a restart has them as they are fixed
	w.reads, w.stop = true, func() {} // the poller looks at w.unblocking when it starts
	x.fixLastIDs(r.Sender.Client.Subcall(func(o relay.Outcome) {
		if o.Failed {
			w.end(o)
		} else {
			w.poll(notifiers, command.Stream, x.names, timeout, x.try)
		}
	}))
}

func lastEntryOf(stream []byte) []byte {
	return resp.Command("XREVRANGE", string(stream), "+", "-", "COUNT", "1")
}

// lastID reads the reply to lastEntryOf.
func lastID(reply resp.Value) []byte {
	if id := reply.At(0).At(0); id != nil {
		return slices.Clone(id.Text())
	}
	return []byte("0-0")
}

// fixLastIDs replaces each $ with the id that it means now.
func (x *streamRead) fixLastIDs(call *relay.Call) {
	var dollars []int
	f := x.s.FanOut(call, func(f *sender.Fanout) {
		for i, p := range f.Parts {
			x.ids[dollars[i]] = lastID(p.Reply)
		}
		f.Call.Finish(shardlink.OK)
	})
	for i, name := range x.names {
		if resp.Is(x.ids[i], "$") {
			dollars = append(dollars, i)
			f.Send(x.s.ToRead(name), lastEntryOf(name))
		}
	}
	f.Done()
}

// try reads every stream, so that all ids are checked.
func (x *streamRead) try(call *relay.Call, _ int) {
	f := x.s.FanOutToMerge(call, command.Streams, nil)
	for i, name := range x.names {
		f.Send(x.s.ToRead(name), resp.AppendCommand(nil, slices.Concat(x.options, [][]byte{name, x.ids[i]})...))
	}
	f.Done()
}
