package memcached

import (
	"bytes"
	"slices"

	"github.com/ringproxy/ringproxy/internal/mcwire"
	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/relay"
)

const maxSpareGathers = 1024

var replyEnd = []byte("END\r\n")

// A gather is one request answered from several shards.
type gather struct {
	s     *session
	call  *relay.Call
	merge func(*gather)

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

func (s *session) newGather(call *relay.Call, merge func(*gather)) *gather {
	var g *gather
	if last := len(s.w.spareGathers) - 1; last >= 0 {
		g, s.w.spareGathers = s.w.spareGathers[last], s.w.spareGathers[:last]
	} else {
		g = new(gather)
	}
	g.s, g.call, g.merge, g.waiting = s, call, merge, 1
	return g
}

func (g *gather) send(shard int, wire []byte) {
	g.parts = append(g.parts, part{})
	g.waiting++
	g.s.send(shard, wire, g, g.call, len(g.parts)-1)
}

func (g *gather) sendToAll(wire []byte) {
	for shard := range g.s.client.Layout.Shards {
		g.send(shard, wire)
	}
}

// Receive implements relay.Receiver.
func (g *gather) Receive(_ *relay.Call, i int, reply []byte, failure *relay.Failure) {
	reply = g.s.w.Loop.Buffers.Copy(reply)
	g.parts[i] = part{reply, reply, failure}
	g.done()
}

// done merges once the last part is in. If every part failed, so does the request.
func (g *gather) done() {
	if g.waiting--; g.waiting > 0 {
		return
	}
	if slices.ContainsFunc(g.parts, g.succeeded) {
		g.merge(g)
	} else {
		lost := slices.IndexFunc(g.parts, func(p part) bool { return p.failure != nil && p.failure.Reason == metrics.ShardLost })
		p := g.parts[max(lost, 0)]
		g.s.Receive(g.call, 0, p.reply, p.failure)
	}
	w := g.s.w
	for _, p := range g.parts {
		w.Loop.Buffers.Put(p.reply)
	}
	clear(g.parts)
	if len(w.spareGathers) < maxSpareGathers && cap(g.order) <= 1024 {
		*g = gather{parts: g.parts[:0], keys: g.keys[:0], order: g.order[:0]}
		w.spareGathers = append(w.spareGathers, g)
	}
}

func (g *gather) succeeded(p part) bool { return p.failure == nil && !isError(p.reply, g.s.binary) }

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

	g := s.newGather(call, (*gather).mergeValues)
	w.split.Reset(len(layout.Shards))
	for _, key := range r.Keys {
		g.keys = append(append(g.keys, byte(len(key))), key...)
		w.split.Add(layout.Locate(0, key))
	}
	if r.Name[1] == 'a' && len(r.Wire)+len(g.keys)+2 > mcwire.MaxLine {
		// Memcached closes the connection on a long line unless it is a get.
		for i, key := range r.Keys {
			g.order = append(g.order, int32(i))
			g.send(w.split.Pieces[w.split.Order[i]].Shard, one(key))
		}
	} else {
		g.order = append(g.order, w.split.Order...)
		for _, piece := range w.split.Pieces {
			wire := w.wire
			wire = append(wire, r.Wire...)
			for i := range w.split.KeysOf(piece) {
				wire = append(append(wire, ' '), r.Keys[i]...)
			}
			g.send(piece.Shard, line(wire))
		}
	}
	g.done()
}

// mergeValues puts the values into the order of the keys. Those of a shard that
// failed are misses.
func (g *gather) mergeValues() {
	w, keys := g.s.w, g.keys
	out := w.out
	for _, i := range g.order {
		var item []byte
		size := 1 + int(keys[0])
		if item, g.parts[i].rest = mcwire.NextValue(g.parts[i].rest, keys[1:size]); item == nil {
			w.Counters.Misses++
		} else {
			w.Counters.Hits++
		}
		out, keys = append(out, item...), keys[size:]
	}
	out = append(out, replyEnd...)
	g.call.Finish(out)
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
	g := s.newGather(call, func(g *gather) {
		bad := slices.IndexFunc(g.parts, func(p part) bool { return !g.succeeded(p) })
		if bad < 0 {
			s.Receive(call, 0, g.parts[0].reply, nil)
			return
		}
		why := g.parts[bad].reply
		if g.parts[bad].failure == nil && s.binary {
			why = mcwire.Packet(why).Value()
		}
		s.fail(call, metrics.ShardLost, s.w.AppendError(nil, "SHARDLOST only some shards applied the command; shard '"+
			s.client.Layout.Shards[bad].Name+"' did not ("+string(bytes.TrimSpace(why))+")"))
	})
	g.sendToAll(r.Wire)
	g.done()
}
