package memcached

import (
	"bytes"
	"slices"

	"github.com/ringproxy/ringproxy/internal/mcwire"
	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/relay"
)

const maxSpareFanouts = 1024

var replyEnd = []byte("END\r\n")

// A fanout is one request answered from several shards.
type fanout struct {
	s     *session
	call  *relay.Call
	merge func(*fanout)

	parts   []part
	waiting int
	// For a retrieval: its keys, each after its length, and the part that each went to.
	keys  []byte
	order []int32
}

type part struct {
	reply, rest []byte
	failure     *relay.Failure
}

func (s *session) newFanout(call *relay.Call, merge func(*fanout)) *fanout {
	var f *fanout
	if last := len(s.w.spareFanouts) - 1; last >= 0 {
		f, s.w.spareFanouts = s.w.spareFanouts[last], s.w.spareFanouts[:last]
	} else {
		f = new(fanout)
	}
	f.s, f.call, f.merge, f.waiting = s, call, merge, 1
	return f
}

// send returns the link that it used, if there was one.
func (f *fanout) send(shard int, wire []byte) *relay.Link {
	f.parts = append(f.parts, part{})
	f.waiting++
	return f.s.send(shard, wire, f, f.call, len(f.parts)-1)
}

func (f *fanout) sendToAll(wire []byte) {
	for shard := range f.s.client.Layout.Shards {
		f.send(shard, wire)
	}
}

// Receive implements relay.Receiver.
func (f *fanout) Receive(_ *relay.Call, i int, reply []byte, failure *relay.Failure) {
	reply = f.s.w.Loop.Buffers.Copy(reply)
	f.parts[i] = part{reply, reply, failure}
	f.done()
}

// done merges once the last part is in. If every part failed, so does the request.
func (f *fanout) done() {
	if f.waiting--; f.waiting > 0 {
		return
	}
	if slices.ContainsFunc(f.parts, f.succeeded) {
		f.merge(f)
	} else {
		lost := slices.IndexFunc(f.parts, func(p part) bool { return p.failure != nil && p.failure.Reason == metrics.ShardLost })
		p := f.parts[max(lost, 0)]
		f.s.Receive(f.call, 0, p.reply, p.failure)
	}
	w := f.s.w
	for _, p := range f.parts {
		w.Loop.Buffers.Put(p.reply)
	}
	clear(f.parts)
	if len(w.spareFanouts) < maxSpareFanouts && cap(f.order) <= 1024 {
		*f = fanout{parts: f.parts[:0], keys: f.keys[:0], order: f.order[:0]}
		w.spareFanouts = append(w.spareFanouts, f)
	}
}

func (f *fanout) succeeded(p part) bool { return p.failure == nil && !isError(p.reply, f.s.binary) }

func (s *session) retrieve(r *mcwire.Request, call *relay.Call) {
	w, layout := s.w, s.client.Layout
	line := func(wire []byte) []byte {
		wire = append(wire, '\r', '\n')
		w.wire = relay.Recycle(wire)
		return wire
	}
	one := func(key []byte) []byte { return line(append(append(append(w.wire, r.Wire...), ' '), key...)) }
	if len(r.Keys) == 1 {
		s.send(layout.Locate(0, r.Keys[0]), one(r.Keys[0]), s, call, 0)
		return
	}

	f := s.newFanout(call, (*fanout).mergeValues)
	w.split.Reset(len(layout.Shards))
	for _, key := range r.Keys {
		f.keys = append(append(f.keys, byte(len(key))), key...)
		w.split.Add(layout.Locate(0, key))
	}
	if r.Name[1] == 'a' && len(r.Wire)+len(f.keys)+2 > mcwire.MaxLine {
		// Memcached closes the connection on a long line unless it is a get.
		for i, key := range r.Keys {
			f.order = append(f.order, int32(i))
			f.send(w.split.Pieces[w.split.Order[i]].Place, one(key))
		}
	} else {
		f.order = append(f.order, w.split.Order...)
		for _, piece := range w.split.Pieces {
			wire := w.wire
			wire = append(wire, r.Wire...)
			for i := range w.split.KeysOf(piece) {
				wire = append(append(wire, ' '), r.Keys[i]...)
			}
			f.send(piece.Place, line(wire))
		}
	}
	f.done()
}

// mergeValues puts the values into the order of the keys. Those of a shard that
// failed are misses.
func (f *fanout) mergeValues() {
	w, keys := f.s.w, f.keys
	out := w.out
	for _, i := range f.order {
		var item []byte
		size := 1 + int(keys[0])
		if item, f.parts[i].rest = mcwire.NextValue(f.parts[i].rest, keys[1:size]); item == nil {
			w.Counters.Misses++
		} else {
			w.Counters.Hits++
		}
		out, keys = append(out, item...), keys[size:]
	}
	out = append(out, replyEnd...)
	f.call.Finish(out)
	w.out = relay.Recycle(out)
}

// flush fails before any shard has run it if one is known to be down.
func (s *session) flush(r *mcwire.Request, call *relay.Call) {
	for shard := range s.client.Layout.Shards {
		if _, failure := s.client.Link(shard); failure != nil {
			s.fail(call, failure.Reason, failure.Reply)
			return
		}
	}
	f := s.newFanout(call, func(f *fanout) {
		bad := slices.IndexFunc(f.parts, func(p part) bool { return !f.succeeded(p) })
		if bad < 0 {
			s.Receive(call, 0, f.parts[0].reply, nil)
			return
		}
		why := f.parts[bad].reply
		if f.parts[bad].failure == nil && s.binary {
			why = mcwire.Packet(why).Value()
		}
		s.fail(call, metrics.ShardLost, s.w.AppendError(nil, "SHARDLOST only some shards applied the command; shard '"+
			s.client.Layout.Shards[bad].Name+"' did not ("+string(bytes.TrimSpace(why))+")"))
	})
	f.sendToAll(r.Wire)
	f.done()
}
