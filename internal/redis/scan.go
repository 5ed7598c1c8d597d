package redis

import (
	"strconv"

	"github.com/cespare/xxhash/v2"

	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// A SCAN cursor is a shard's own cursor with a position in the bits below it. It stays
// under 2^53 because some clients keep it in a float.
//
// A position is a base, which comes from the layout, plus the number of shards scanned
// so far. A cursor from another layout is thus out of range, and starts the scan again:
// SCAN may repeat keys, and must not miss any. While keys move the shards are scanned
// twice over. A key that the first round misses has moved during it, and stays put for
// the second.
const (
	positionBits   = 21
	maxPositions   = 4 * 4096 // two rounds of two placements' shards
	maxShardCursor = 1<<(53-positionBits) - 1
)

func (r *request) scan() {
	cursor, err := strconv.ParseUint(string(r.args[1]), 10, 64)
	if err != nil {
		r.reject("ERR invalid cursor")
		return
	}
	layout, shards := r.client.Layout, r.dbShards()
	count := uint64(shards.end - shards.first)
	base, steps := 1+xxhash.Sum64String(topology.Mark{Plan: layout.Plan()}.String())%(1<<positionBits-maxPositions-1), count
	if layout.Mover != nil {
		steps *= 2
	}
	step, own := cursor%(1<<positionBits)-base, cursor>>positionBits
	if step >= steps {
		step, own = 0, 0
	}
	r.args[1] = strconv.AppendUint(nil, own, 10)
	f := r.fanOut(func(f *fanout) { f.mergeScan(base+step, step+1 == steps) })
	f.send(shards.first+int(step%count), resp.AppendCommand(nil, r.args...))
	f.done()
}

func (f *fanout) mergeScan(position uint64, isLast bool) {
	p := f.parts[0]
	n, items := p.reply.Items()
	first, keys := resp.Next(items)
	cursor, err := strconv.ParseUint(first.String(), 10, 64)
	switch {
	case n != 2 || err != nil:
		f.unexpected(p)
		return
	case cursor > maxShardCursor:
		fail(f.call, metrics.Refused, "ERR shard '"+f.shardName(p)+"' gave a SCAN cursor too large for ringproxy's; scan that shard directly")
		return
	case cursor != 0:
		cursor = cursor<<positionBits | position
	case !isLast:
		cursor = position + 1
	}
	out := resp.AppendBulk(resp.AppendArray(f.w.out, 2), strconv.FormatUint(cursor, 10))
	f.w.finish(f.call, append(out, keys...))
}
