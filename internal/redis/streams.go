package redis

import (
	"slices"
	"time"

	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

// A streamRead is an XREAD whose streams are on several shards. Each stream is
// read by itself, which keeps the reply in the order of the keys.
type streamRead struct {
	s          *session
	options    [][]byte // up to and including STREAMS
	names, ids [][]byte
}

func (r *request) readStreamsAcross(keys []int) {
	args, first := r.keep().Args, keys[0]
	x := &streamRead{s: r.session, options: args[:first], names: args[first:][:len(keys)], ids: args[first+len(keys):]}
	_, timeoutAt := streamOptions(args)
	ms, ok := resp.ParseInt(args[timeoutAt])
	if !ok || ms < 0 || r.batch != nil { // no BLOCK, or one that the shards will reject
		x.try(r.call, 0)
		return
	}
	x.options = slices.Clone(x.options)
	for _, at := streamOptions(append(x.options, nil)); at > 0; _, at = streamOptions(append(x.options, nil)) {
		x.options = slices.Delete(x.options, at-1, at+1)
	}
	w := r.startWait(keys)
	w.reads, w.request.Args = true, args // which x.ids is part of
	w.stop = func() {}                   // the poller looks at w.unblocking when it starts
	x.fixLastIDs(r.client.Subcall(func(o relay.Outcome) {
		if o.Failed {
			w.end(o)
		} else {
			w.poll(streamType, x.names, time.Duration(min(ms, forever.Milliseconds()))*time.Millisecond, x.try)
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
	f := x.s.newFanout(call, func(f *fanout) {
		for i, p := range f.parts {
			x.ids[dollars[i]] = lastID(p.reply)
		}
		f.call.Finish(replyOK)
	})
	for i, name := range x.names {
		if resp.Is(x.ids[i], "$") {
			dollars = append(dollars, i)
			f.send(x.s.locate(name), lastEntryOf(name))
		}
	}
	f.done()
}

// try reads every stream, so that all ids are checked.
func (x *streamRead) try(call *relay.Call, _ int) {
	f := x.s.newFanout(call, (*fanout).mergeStreams)
	for i, name := range x.names {
		f.send(x.s.locate(name), resp.AppendCommand(nil, slices.Concat(x.options, [][]byte{name, x.ids[i]})...))
	}
	f.done()
}

func (f *fanout) mergeStreams() {
	found := 0
	var kind byte
	var body []byte
	for _, p := range f.parts {
		if n, items := p.reply.Items(); n > 0 {
			found, kind, body = found+1, p.reply.Kind(), append(body, items...)
		}
	}
	if found == 0 {
		f.call.Finish(f.parts[0].reply)
	} else {
		f.w.finish(f.call, append(resp.AppendHeader(f.w.out, kind, found), body...))
	}
}
