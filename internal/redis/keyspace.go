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

func (r *request) broadcast() { r.ask(r.allShards(), (*fanout).mergeSame) }
func (r *request) lowest()    { r.ask(r.allShards(), (*fanout).mergeLowest) }
func (r *request) flushDB()   { r.ask(r.dbShards(), (*fanout).mergeSame) }
func (r *request) countKeys() { r.ask(r.dbShards(), (*fanout).mergeSum) }
func (r *request) listKeys()  { r.ask(r.dbShards(), (*fanout).mergeLists) }

func (r *request) randomKey() {
	if shards := r.dbShards(); r.allReachable(shards) {
		f := r.fanOut((*fanout).mergeRandom)
		f.sendToEach(shards, commandRandomKey)
		f.sendToEach(shards, commandDBSize)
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
	shards, shard := r.dbShards(), int(cursor%(1<<cursorShardBits))
	if cursor == 0 {
		shard = shards.first
	}
	if err != nil || shard < shards.first || shard >= shards.end {
		r.reject("ERR invalid cursor")
		return
	}
	r.args[1] = strconv.AppendUint(nil, cursor>>cursorShardBits, 10)
	f := r.fanOut(func(f *fanout) { f.mergeScan(shards.end) })
	f.send(shard, resp.AppendCommand(nil, r.args...))
	f.done()
}

func (f *fanout) mergeScan(endShard int) {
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
		cursor = uint64((p.shard + 1) % endShard)
	default:
		cursor = cursor<<cursorShardBits | uint64(p.shard)
	}
	out := resp.AppendBulk(resp.AppendArray(f.w.out, 2), strconv.FormatUint(cursor, 10))
	f.w.finish(f.call, append(out, keys...))
}
