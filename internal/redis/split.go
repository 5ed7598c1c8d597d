package redis

import "github.com/ringproxy/ringproxy/internal/resp"

// A splitter is scratch space for dividing a command's keys among shards.
type splitter struct {
	pieceOf []int32 // by shard: its index in pieces, plus one
	pieces  []piece
	order   []int32 // by key: its index in pieces
	next    []int32 // by key: the next key of the same piece
}

// A piece is the keys of one shard, as a list through splitter.next.
type piece struct {
	shard             int
	first, last, keys int32
}

// divide groups every step-th argument by shard, in time linear in their number.
func (sp *splitter) divide(r *request, step int) {
	if shards := len(r.client.Layout.Shards); len(sp.pieceOf) != shards {
		sp.pieceOf = make([]int32, shards)
	}
	sp.pieces, sp.order, sp.next = sp.pieces[:0], recycle(sp.order), recycle(sp.next)
	for at := 1; at < len(r.args); at += step {
		key, shard := int32(len(sp.order)), r.locate(r.args[at])
		if sp.pieceOf[shard] == 0 {
			sp.pieces = append(sp.pieces, piece{shard: shard, first: key, last: key})
			sp.pieceOf[shard] = int32(len(sp.pieces))
		}
		i := sp.pieceOf[shard] - 1
		sp.order, sp.next = append(sp.order, i), append(sp.next, 0)
		p := &sp.pieces[i]
		sp.next[p.last], p.last = key, key
		p.keys++
	}
	for _, p := range sp.pieces {
		sp.pieceOf[p.shard] = 0
	}
}

func (sp *splitter) appendPiece(dst []byte, p piece, args [][]byte, step int) []byte {
	dst = resp.AppendBulk(resp.AppendArray(dst, 1+int(p.keys)*step), args[0])
	for key, left := p.first, p.keys; left > 0; key, left = sp.next[key], left-1 {
		for _, arg := range args[1+int(key)*step:][:step] {
			dst = resp.AppendBulk(dst, arg)
		}
	}
	return dst
}

// split sends each shard the command with its own keys, each key taking step
// arguments.
func (r *request) split(step int, merge func(*fanout)) {
	w, sp := r.w, &r.w.split
	sp.divide(r, step)
	for _, p := range sp.pieces {
		if r.replicaLink(p.shard) == nil && !r.reachable(p.shard) {
			return
		}
	}
	f := r.fanOut(merge)
	f.order = append(f.order, sp.order...)
	for _, p := range sp.pieces {
		wire := r.wire
		if len(sp.pieces) > 1 {
			wire = sp.appendPiece(w.wire, p, r.args, step)
			w.wire = recycle(wire)
		}
		if link := r.replicaLink(p.shard); link != nil {
			f.sendOn(p.shard, link, nil, wire)
		} else {
			f.send(p.shard, wire)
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
