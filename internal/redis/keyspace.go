package redis

import (
	"math/rand/v2"
	"strconv"

	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/resp"
)

// A SCAN cursor is a shard's own cursor with the shard's index in the bits below
// it. It stays under 2^53 because some clients keep it in a float.
const (
	cursorShardBits = 12
	maxShardCursor  = 1<<(53-cursorShardBits) - 1
)

var (
	commandDBSize    = resp.Command("DBSIZE")
	commandRandomKey = resp.Command("RANDOMKEY")
)

func (r *request) broadcast() { r.askAll((*fanout).mergeSame) }

func (r *request) sum() { r.askAll((*fanout).mergeSum) }

func (r *request) earliest() {
	r.askAll(func(f *fanout) { f.mergeInts(func(a, b int64) int64 { return min(a, b) }) })
}

func (r *request) concatenate() { r.askAll((*fanout).mergeLists) }

func (f *fanout) mergeLists() {
	total := 0
	for i, p := range f.parts {
		if p.reply.Kind() != '*' {
			f.unexpected(p)
			return
		}
		n, items := p.reply.Items()
		total, f.parts[i].rest = total+n, items
	}
	out := resp.AppendArray(f.w.out, total)
	for _, p := range f.parts {
		out = append(out, p.rest...)
	}
	f.w.finish(f.call, out)
}

func (r *request) randomKey() {
	if r.allReachable() {
		f := r.fanOut((*fanout).mergeRandom)
		f.sendToAll(commandRandomKey)
		f.sendToAll(commandDBSize)
		f.done()
	}
}

// mergeRandom picks among the shards' keys, each with its shard's size as weight.
func (f *fanout) mergeRandom() {
	keys, sizes := f.parts[:len(f.parts)/2], f.parts[len(f.parts)/2:]
	pick, total := keys[0].reply, 0.0
	for i, key := range keys {
		if key.reply.IsNull() {
			continue
		}
		size, _ := sizes[i].reply.Int()
		weight := float64(max(size, 1))
		if total += weight; rand.Float64()*total < weight {
			pick = key.reply
		}
	}
	f.call.Finish(pick)
}

func (r *request) scan() {
	cursor, err := strconv.ParseUint(string(r.args[1]), 10, 64)
	shard := int(cursor % (1 << cursorShardBits))
	if err != nil || shard >= len(r.w.Layout.Shards) {
		r.reject("ERR invalid cursor")
		return
	}
	r.args[1] = strconv.AppendUint(nil, cursor>>cursorShardBits, 10)
	f := r.fanOut((*fanout).mergeScan)
	f.send(shard, resp.AppendCommand(nil, r.args...))
	f.done()
}

func (f *fanout) mergeScan() {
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
	case cursor == 0:
		cursor = uint64((p.shard + 1) % len(f.w.Layout.Shards))
	default:
		cursor = cursor<<cursorShardBits | uint64(p.shard)
	}
	out := resp.AppendBulk(resp.AppendArray(f.w.out, 2), strconv.FormatUint(cursor, 10))
	f.w.finish(f.call, append(out, keys...))
}
