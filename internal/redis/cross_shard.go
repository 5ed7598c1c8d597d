package redis

import (
	"github.com/ringproxy/ringproxy/internal/advice"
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
	if !r.patternsAreConfined(keys, r.sender.DB()) {
		r.failAcross(errLoosePattern)
		return dest, false
	}
	for _, prefix := range keys.Patterns {
		if r.sender.Locate(prefix) != place {
			r.failAcross("")
			return dest, false
		}
	}
	for i := 1; i < len(keys.At); i++ {
		if r.locateKey(keys, i) != place {
			r.runAcross(keys, place)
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

const errLoosePattern = "a BY or GET pattern with no hash tag before its * can name keys on any shard"

// patternsAreConfined reports whether each of SORT's patterns names keys of only one shard.
func (s *session) patternsAreConfined(keys command.Keys, db int) bool {
	for _, prefix := range keys.Patterns {
		if !s.client.Layout.Confines(db, prefix) {
			return false
		}
	}
	return true
}

// canRunAcross reports whether emulation could run the request. All its ways but XREAD's take several
// round trips, which a transaction cannot.
func (r *request) canRunAcross(keys command.Keys, isInTransaction bool) bool {
	how := r.cmd.Across
	return how != command.NotAcross && keys.Patterns == nil && (!isInTransaction || how == command.ReadEachStream) &&
		(!how.Borrows() || len(r.args) <= emulate.MaxArgs)
}

// runAcross deals with a request that has keys in two places, at least.
func (r *request) runAcross(keys command.Keys, first topology.Place) {
	switch how := r.cmd.Across; {
	case !r.sender.Emulates() && how != command.WaitToPop || !r.canRunAcross(keys, r.sender.IsPlanning()):
		r.failAcross("")
	case how == command.WaitToPop:
		blocking.PopAcross(r.blocking(), keys.At, r.w.notifiers)
	case how == command.ReadEachStream:
		blocking.ReadAcross(r.blocking(), keys.At, r.w.notifiers)
	case how == command.PopInOrder:
		emulate.PopInOrder(&r.sender, r.call, command.NewPop(r.keep(), keys.At))
	case how == command.MoveElement:
		r.moveElement(keys)
	case how == command.MoveMember:
		emulate.MoveMember(&r.sender, r.call, r.keep())
	case how == command.SetIfAllNew:
		r.setIfAllNew()
	case how == command.Rename:
		emulate.Rename(&r.sender, r.call, r.toBorrow(keys))
	case how == command.RunAtLastKey:
		emulate.RunAt(r.locateKey(keys, len(keys.At)-1), &r.sender, r.call, r.toBorrow(keys))
	default:
		emulate.RunAt(first, &r.sender, r.call, r.toBorrow(keys))
	}
}

func (r *request) toBorrow(keys command.Keys) emulate.Request {
	request := emulate.Request{Request: r.keep(), Span: new(advice.Span)}
	r.addKeys(request.Span, keys, r.sender.DB())
	for i, at := range keys.At {
		request.Keys = append(request.Keys, emulate.Key{At: at, Place: r.locateKey(keys, i)})
	}
	return request
}

func (r *request) moveElement(keys command.Keys) {
	move, ok := emulate.NewListMove(&r.sender, r.keep())
	switch {
	case !ok:
		r.reject(errSyntax)
	case r.cmd.Route == command.Blocking:
		blocking.MoveAcross(r.blocking(), keys.At, r.w.notifiers, move.Run)
	default:
		r.call.Exclusive()
		move.Run(r.call)
	}
}

// moveMember minds the locks of emulated moves, wherever there could be one.
func (r *request) moveMember() {
	switch _, isWhole := r.scriptShard(); {
	case isWhole || !r.sender.Emulates() || r.sender.IsPlanning() || r.sender.Locate(r.args[1]) != r.sender.Locate(r.args[2]):
		r.forward()
	default:
		emulate.MoveMemberInPlace(&r.sender, r.call, r.keep())
	}
}

func (r *request) setIfAllNew() {
	if len(r.args)%2 == 0 {
		r.rejectArity()
	} else {
		emulate.SetIfAllNew(&r.sender, r.call, r.keep())
	}
}

// failAcross answers with CROSSSHARD. With no problem given, it says where the keys are.
func (r *request) failAcross(problem string) {
	if r.span != nil && r.sender.IsPlanning() {
		shardlink.FailCrossShard(r.call, problem, &r.span.Span)
		return
	}
	span := advice.NewSpan(r.client.Layout, r.sender.DB())
	r.addUse(&span, r.sender.DB(), false)
	shardlink.FailCrossShard(r.call, problem, &span)
}
