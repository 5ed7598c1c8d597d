package redis

import (
	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/relay"
)

const (
	errAbortedBecause = "EXECABORT Transaction discarded because of: "
	// queuedOverhead is about what a queued command takes for itself and for each argument.
	queuedOverhead = 32
)

var (
	replyQueued = []byte("+QUEUED\r\n")
	stepUnwatch = mustSucceed("UNWATCH")
)

// A transaction is the commands since MULTI. They stay in the proxy until EXEC, so
// an open transaction holds no link.
type transaction struct {
	queued  []queued
	size    int
	doomed  bool
	selects bool
}

// A watch is a session's WATCH. The zero value is none.
type watch struct {
	link *relay.Link
	// broken makes EXEC fail, because a change could have gone unseen.
	broken bool
}

func (r *request) multi() {
	if r.tx != nil {
		r.reject("ERR MULTI calls can not be nested")
		return
	}
	r.tx = &transaction{}
	r.ok()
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
	s.unwatch()
}

func (s *session) takeTransaction() *transaction {
	tx := s.tx
	if s.tx = nil; tx != nil {
		s.client.Keep(-tx.size)
	}
	return tx
}

func (r *request) queue() {
	tx := r.tx
	isSelect := r.cmd.Name == "select"
	switch _, home := r.client.Layout.Home(r.db); {
	case r.cmd.route == refused && (!home || !r.cmd.runsAtHome):
		r.refuse()
	case r.cmd.inTx == never:
		r.turnAway(metrics.Refused, "Command not allowed inside a transaction")
	case isSelect && !r.w.facts.databasesKnown:
		// If it failed at the shard, the commands after it would run in the wrong database.
		r.refuseBecause("inside a transaction it needs shards that answer CONFIG GET databases")
	default:
		if !tx.doomed {
			tx.queued, tx.selects = append(tx.queued, r.keep()), tx.selects || isSelect
			size := len(r.wire) + queuedOverhead*(2+len(r.args))
			tx.size += size
			r.client.Keep(size)
		}
		r.call.Finish(replyQueued)
	}
}

func whenSelecting(s *session, _ [][]byte) bool { return s.tx != nil && s.tx.selects }

func (r *request) exec() {
	switch tx := r.takeTransaction(); {
	case tx == nil:
		r.reject("ERR EXEC without MULTI")
		return
	case tx.doomed:
		r.reject("EXECABORT Transaction discarded because of previous errors.")
	case r.watch.broken:
		r.reply(r.version.AppendNullArray(r.w.out))
	default:
		r.execute(tx)
	}
	r.unwatch()
}

// watchKeys leaves the watch broken if it fails, since a client that pipelines has
// sent its EXEC already.
func (r *request) watchKeys() {
	if r.tx != nil {
		r.reject("ERR WATCH inside MULTI is not allowed")
		return
	}
	s, call := r.session, r.call
	call.Exclusive()
	r.call = s.client.Subcall(func(o relay.Outcome) {
		s.watch.broken = s.watch.broken || o.Failed
		call.End(o)
	})
	shard, ok := r.owner()
	if !ok {
		return
	}
	if held := s.watch.link; held != nil && s.shardOf(held) != shard {
		crossShard(r.call, "the watched keys live on "+s.nameBoth(s.shardOf(held), shard))
		return
	}
	link, failure := s.privateLink(shard)
	if failure != nil {
		passError(r.call, failure.Reply, failure)
		return
	}
	s.watch.link = link
	link.Send(r.wire, s.w, r.call, partPlain)
}

func (r *request) unwatchKeys() {
	r.unwatch()
	r.ok()
}

func (s *session) unwatch() {
	link := s.watch.link
	if s.watch = (watch{}); link != nil {
		link.Verify(stepUnwatch)
		s.release(link)
	}
}
