package redis

import (
	"slices"

	"github.com/ringproxy/ringproxy/internal/abilities"
	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/redis/command"
	"github.com/ringproxy/ringproxy/internal/redis/sender"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/redis/transaction"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/topology"
)

var replyQueued = []byte("+QUEUED\r\n")

func (r *request) multi() {
	if r.tx != nil {
		r.reject("ERR MULTI calls can not be nested")
		return
	}
	if refusal := r.sender.Refusal(sender.OneShard(0), abilities.Multi); refusal != "" && r.noShardTakesMulti() {
		r.passRefusal(refusal)
		return
	}
	r.tx = new(transaction.Transaction)
	r.openSpan().db = r.sender.DB()
	r.ok()
}

func (r *request) noShardTakesMulti() bool {
	return !slices.ContainsFunc(r.client.Layout.Shards, func(shard *topology.Shard) bool { return !shard.Abilities().Lacks(abilities.Multi) })
}

func (r *request) discard() {
	if r.tx == nil {
		r.reject("ERR DISCARD without MULTI")
		return
	}
	r.endTransaction()
	r.ok()
}

func (s *session) endTransaction() {
	s.takeTransaction()
	s.unwatchAll()
}

// unwatchAll also ends the span, unless a transaction is still adding to it.
func (s *session) unwatchAll() {
	if s.sender.Unwatch(); s.span != nil && s.tx == nil {
		s.w.tally.Count(useTransaction, &s.span.Span)
		s.span = nil
	}
}

func (s *session) takeTransaction() *transaction.Transaction {
	tx := s.tx
	s.tx = nil
	tx.Close(s.client)
	return tx
}

func (r *request) queue() {
	switch _, isWhole := r.scriptShard(); {
	case r.cmd.Route == command.Refused && (!isWhole || r.cmd.Handler != command.ForwardIfWhole):
		r.countUse()
		r.refuse()
	case r.cmd.InTx == command.NotInMulti:
		r.turnAway(metrics.Refused, "Command not allowed inside a transaction")
	case r.cmd.Name == "select" && !r.w.server.knowsDatabases:
		// If it failed at the shard, the commands after it would run in the wrong database.
		r.refuseBecause("inside a transaction it needs to know how many databases every shard has")
	case r.isFirstToCross():
		shardlink.FailCrossShard(r.call, r.span.problem, &r.span.Span)
	default:
		r.tx.Add(r.client, r.cmd, r.wire, len(r.args))
		r.call.Finish(replyQueued)
	}
}

func (r *request) exec() {
	tx := r.takeTransaction()
	if tx == nil {
		r.reject("ERR EXEC without MULTI")
		return
	}
	if tx.HasCrossed() {
		r.FailAcross(r.call)
	} else {
		tx.Exec(&r.sender, r.session, r.call)
	}
	r.unwatchAll()
}

// FailAcross implements transaction.Session.
func (s *session) FailAcross(call *relay.Call) {
	shardlink.FailCrossShard(call, s.span.problem, &s.span.Span)
}

// Run implements transaction.Session. The command may be from an earlier table.
func (s *session) Run(kept *command.Request, call *relay.Call) {
	handlers[kept.Command.Handler](&request{session: s, cmd: kept.Command, call: call, args: kept.Args, wire: kept.Wire})
}

// Foresee implements transaction.Session.
func (s *session) Foresee(kept *command.Request, db int) (nextDB int) {
	switch kept.Command.Name {
	case "select":
		return s.dbNamed(kept.Args[1], db)
	case "script|load":
		s.w.service.scripts.Remember(kept.Args[2])
	}
	return db
}

// watch leaves the watch broken if it fails, since a client that pipelines has
// sent its EXEC already.
func (r *request) watch() {
	if r.tx != nil {
		r.reject("ERR WATCH inside MULTI is not allowed")
		return
	}
	s, call := r.session, r.call
	call.Exclusive()
	r.call = s.client.Subcall(func(o relay.Outcome) {
		if o.Failed {
			s.sender.BreakWatch()
		}
		call.End(o)
	})
	r.openSpan().NeedOneShard()
	r.addUse(&r.span.Span, s.sender.DB(), false)
	watchedAt, watching := s.sender.Watched()
	switch dest, ok := r.owner(); {
	case !ok:
	case watching != nil && watchedAt.Number() != dest.Number():
		s.FailAcross(r.call)
	default:
		s.sender.Watch(dest.Place, r.args[1:], r.wire, r.call)
	}
}

func (r *request) unwatch() {
	r.unwatchAll()
	r.ok()
}
