package redis

import (
	"math/rand/v2"

	"github.com/ringproxy/ringproxy/internal/resp"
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
