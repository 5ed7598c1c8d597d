package redis

import (
	"github.com/ringproxy/ringproxy/internal/redis/sender"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

// splitKeys sends each place the command with its own keys.
func (r *request) splitKeys() {
	w, split, step := r.w, &r.w.split, r.cmd.ArgsPerKey
	end := len(r.args) - r.cmd.ArgsAfterKeys
	if (end-1)%step != 0 {
		r.rejectArity()
		return
	}
	layout := r.client.Layout
	split.Reset(layout.Places())
	for at := 1; at < end; at += step {
		split.Add(r.sender.Locate(r.args[at]).Number())
	}
	for _, p := range split.Pieces {
		if layout.Slots() == nil && !r.canReach(sender.OneShard(p.Place)) {
			return
		}
	}
	f := r.sender.FanOutToMerge(r.call, r.cmd.Merge, split.Order)
	f.Writes = r.writes()
	for _, p := range split.Pieces {
		wire := r.wire
		if len(split.Pieces) > 1 {
			wire = r.appendPiece(w.wire, p, step)
			w.wire = relay.Recycle(wire)
		}
		place := layout.PlaceNumbered(p.Place)
		r.send(r.destAt(place, p.Keys), wire, f, f.AddPart(place.Shard))
	}
	f.Done()
}

func (r *request) appendPiece(dst []byte, p relay.Piece, step int) []byte {
	dst = resp.AppendBulk(resp.AppendArray(dst, 1+p.Keys*step+r.cmd.ArgsAfterKeys), r.args[0])
	for key := range r.w.split.KeysOf(p) {
		for _, arg := range r.args[1+key*step:][:step] {
			dst = resp.AppendBulk(dst, arg)
		}
	}
	for _, arg := range r.args[len(r.args)-r.cmd.ArgsAfterKeys:] {
		dst = resp.AppendBulk(dst, arg)
	}
	return dst
}
