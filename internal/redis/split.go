package redis

import (
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

func (r *request) appendPiece(dst []byte, p relay.Piece, step int) []byte {
	dst = resp.AppendBulk(resp.AppendArray(dst, 1+p.Keys*step), r.args[0])
	for key := range r.w.split.KeysOf(p) {
		for _, arg := range r.args[1+key*step:][:step] {
			dst = resp.AppendBulk(dst, arg)
		}
	}
	return dst
}

// split sends each shard the command with its own keys, each key taking step
// arguments.
func (r *request) split(step int, merge func(*fanout)) {
	w, sp := r.w, &r.w.split
	sp.Reset(len(r.client.Layout.Shards))
	for at := 1; at < len(r.args); at += step {
		sp.Add(r.locate(r.args[at]))
	}
	for _, p := range sp.Pieces {
		if r.replicaLink(p.Shard) == nil && !r.reachable(p.Shard) {
			return
		}
	}
	f := r.fanOut(merge)
	f.order = append(f.order, sp.Order...)
	for _, p := range sp.Pieces {
		wire := r.wire
		if len(sp.Pieces) > 1 {
			wire = r.appendPiece(w.wire, p, step)
			w.wire = relay.Recycle(wire)
		}
		if link := r.replicaLink(p.Shard); link != nil {
			f.sendOn(p.Shard, link, nil, wire)
		} else {
			f.send(p.Shard, wire)
		}
	}
	f.done()
}

func (r *request) splitSum() { r.split(1, (*fanout).mergeSum) }

func (r *request) splitGet() { r.split(1, (*fanout).mergeValues) }

func (r *request) splitSet() {
	if len(r.args)%2 == 0 {
		r.rejectArity()
		return
	}
	r.split(2, (*fanout).mergeSame)
}

// mergeValues puts the parts' values back into the order of the keys.
func (f *fanout) mergeValues() {
	for i := range f.parts {
		_, f.parts[i].rest = f.parts[i].reply.Items()
	}
	out := resp.AppendArray(f.w.out, len(f.order))
	for _, i := range f.order {
		p := &f.parts[i]
		var value resp.Value
		if value, p.rest = resp.Next(p.rest); len(value) == 0 {
			f.unexpected(*p)
			return
		}
		f.w.countLookup(value)
		out = append(out, value...)
	}
	for _, p := range f.parts {
		if len(p.rest) > 0 {
			f.unexpected(p)
			return
		}
	}
	f.w.finish(f.call, out)
}
