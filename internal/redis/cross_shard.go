package redis

import (
	"github.com/ringproxy/ringproxy/internal/redis/blocking"
	"github.com/ringproxy/ringproxy/internal/redis/command"
	"github.com/ringproxy/ringproxy/internal/redis/emulate"
	"github.com/ringproxy/ringproxy/internal/redis/sender"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// owner finds the one place that has all the request's keys, and leaves their
// positions in r.w.keys. If there is no such place it deals with the request and
// reports false.
func (r *request) owner() (dest sender.Dest, ok bool) {
	keys, ok := r.cmd.FindKeys(relay.Recycle(r.w.keys), r.args)
	if r.w.keys = keys.At; !ok {
		r.refuseBecause("its keys are not where the shards say they should be")
		return dest, false
	}
	if len(keys.At) == 0 {
		shard, isWhole := r.scriptShard()
		if !isWhole {
			r.sender.MarkKeyless()
		}
		return sender.AtShard(shard), true
	}
	place := r.locateKey(keys, 0)
	if !r.patternsStayOn(place, keys.Patterns) {
		return dest, false
	}
	for i := 1; i < len(keys.At); i++ {
		if other := r.locateKey(keys, i); other != place {
			r.spans(keys, place, other)
			return dest, false
		}
	}
	return r.destAt(place, len(keys.At)), true
}

func (r *request) locateKey(keys command.Keys, i int) topology.Place {
	return r.client.Layout.Place(r.dbOfKey(keys, i, r.sender.DB()), r.args[keys.At[i]])
}

// dbOfKey returns the database of a request's i-th key, given the one that the request is in.
func (s *session) dbOfKey(keys command.Keys, i, db int) int {
	if keys.LastDB == nil || i < len(keys.At)-1 {
		return db
	}
	return s.dbNamed(keys.LastDB, db)
}

// patternsStayOn answers the request if SORT's patterns can name keys on another shard.
func (r *request) patternsStayOn(place topology.Place, prefixes [][]byte) bool {
	for _, prefix := range prefixes {
		if !r.client.Layout.Confines(r.sender.DB(), prefix) {
			shardlink.FailCrossShard(r.call, "a BY or GET pattern with no hash tag before its * can name keys on any shard")
			return false
		}
		if other := r.sender.Locate(prefix); other != place {
			shardlink.FailCrossShard(r.call, "keys live on "+r.sender.NameBoth(place, other))
			return false
		}
	}
	return true
}

// spans deals with a request that has keys in two places, at least.
func (r *request) spans(keys command.Keys, place, other topology.Place) {
	how := r.cmd.Across
	permitted := r.sender.Emulates() || how == command.WaitToPop
	// All the ways but XREAD's take several round trips, which a transaction cannot.
	possible := how != command.NotAcross && keys.Patterns == nil && (!r.sender.IsPlanning() || how == command.ReadEachStream)
	switch {
	case !permitted || !possible:
		shardlink.FailCrossShard(r.call, "keys live on "+r.sender.NameBoth(place, other))
	case how == command.WaitToPop:
		blocking.PopAcross(r.blocking(), keys.At, r.w.notifiers)
	case how == command.ReadEachStream:
		blocking.ReadAcross(r.blocking(), keys.At, r.w.notifiers)
	case how == command.PopInOrder:
		emulate.PopInOrder(&r.sender, r.call, command.NewPop(r.keep(), keys.At))
	case how == command.Rename:
		emulate.Rename(&r.sender, r.call, r.keep(), r.locateAll(keys))
	case how == command.RunAtLastKey:
		emulate.RunAt(r.locateKey(keys, len(keys.At)-1), &r.sender, r.call, r.keep(), r.locateAll(keys))
	default:
		emulate.RunAt(place, &r.sender, r.call, r.keep(), r.locateAll(keys))
	}
}

func (r *request) locateAll(keys command.Keys) (located []emulate.Key) {
	for i, at := range keys.At {
		located = append(located, emulate.Key{At: at, Place: r.locateKey(keys, i)})
	}
	return located
}
