package transaction

import (
	"bytes"
	"slices"
	"strconv"

	"github.com/ringproxy/ringproxy/internal/abilities"
	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/redis/command"
	"github.com/ringproxy/ringproxy/internal/redis/scripts"
	"github.com/ringproxy/ringproxy/internal/redis/sender"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

// An execution is a transaction's EXEC.
//
// It is planned by running each command's usual handler under Sender.Plan, which collects what they
// send. That goes to each shard between one MULTI and EXEC, and the elements of the reply go back
// to the handlers' receivers. So routing, splitting and merging are the same inside a transaction
// as outside.
type execution struct {
	*Transaction
	s       *sender.Sender
	session Session
	call    *relay.Call

	isPlanning bool
	byShard    [][]sender.Planned
	refusal    *relay.Outcome // of planning; nothing is sent
	replies    [][]byte       // by command
	waiting    int
}

// Exec runs the commands and answers the call. The caller must then end any WATCH.
func (tx *Transaction) Exec(s *sender.Sender, session Session, call *relay.Call) {
	switch {
	case tx.isDoomed:
		shardlink.Fail(call, metrics.BadRequest, "EXECABORT Transaction discarded because of previous errors.")
	case s.WatchIsBroken():
		s.Finish(call, s.Version().AppendNullArray(s.Buffer()))
	default:
		e := &execution{Transaction: tx, s: s, session: session, call: call, replies: make([][]byte, len(tx.queued)), waiting: len(tx.queued) + 1}
		if planned := e.plan(); e.refusal != nil {
			call.End(*e.refusal)
		} else {
			e.send(e.place(planned))
		}
	}
}

func (e *execution) plan() (planned []sender.Planned) {
	db := e.s.DB()
	e.isPlanning = true
	for i := range e.queued {
		if e.queued[i].Command.InTx == command.InMulti {
			planned = e.s.Plan(planned, db, func() { e.run(i) })
		} else {
			db = e.session.Foresee(&e.queued[i], db)
		}
	}
	e.isPlanning = false
	return planned
}

func (e *execution) run(i int) {
	e.session.Run(&e.queued[i], e.s.Client.Subcall(func(o relay.Outcome) {
		o.Reply = bytes.Clone(o.Reply)
		// Redis reports bad arguments in the command's place and runs the others.
		if e.isPlanning && o.Failed && o.Reason != metrics.BadRequest && e.refusal == nil {
			e.refusal = &o
		}
		e.replies[i] = o.Reply
		e.done()
	}))
}

// place groups the requests by shard, and returns those shards. A request with no key
// follows the one before it, so a message is published after the write it is about.
func (e *execution) place(planned []sender.Planned) (shards []int) {
	previous := -1
	if watched, ok := e.s.WatchedShard(); ok {
		previous, shards, e.byShard = watched, []int{watched}, [][]sender.Planned{nil}
	} else if first := slices.IndexFunc(planned, func(p sender.Planned) bool { return !p.IsKeyless }); first >= 0 {
		previous = planned[first].Shard
	}
	for _, p := range planned {
		if !p.IsKeyless || previous < 0 {
			previous = p.Shard
		}
		i := slices.Index(shards, previous)
		if i < 0 {
			i, shards, e.byShard = len(shards), append(shards, previous), append(e.byShard, nil)
		}
		e.byShard[i] = append(e.byShard[i], p)
	}
	for i := 0; e.selects && i < len(shards); i++ {
		e.byShard[i] = withSelects(e.byShard[i], e.s.DB())
	}
	return shards
}

// withSelects puts each request in its database, and leaves the link in its own. The SELECTs that
// it adds have no receiver.
func withSelects(planned []sender.Planned, linkDB int) (out []sender.Planned) {
	db := linkDB
	enter := func(next int) {
		if next != db {
			db, out = next, append(out, sender.Planned{Wire: resp.Command("SELECT", strconv.Itoa(next))})
		}
	}
	for _, p := range planned {
		enter(p.DB)
		out = append(out, p)
	}
	enter(linkDB)
	return out
}

func (e *execution) send(shards []int) {
	if _, watches := e.s.WatchedShard(); len(shards) > 1 && (watches || !e.s.Emulates()) {
		shardlink.FailCrossShard(e.call, "the transaction's keys live on "+e.s.NameBoth(shards[0], shards[1]))
		return
	}
	links := make([]*relay.Link, len(shards))
	for i, shard := range shards {
		if refusal := e.s.Refusal(sender.OneShard(shard), abilities.Multi); refusal != "" {
			// The shard would run the commands one by one.
			shardlink.Fail(e.call, metrics.ShardError, shardlink.AbortedBecause+refusal)
			return
		}
		if refusal := e.s.Refusal(sender.OneShard(shard), abilities.Exec); refusal != "" {
			shardlink.Fail(e.call, metrics.ShardError, refusal)
			return
		}
		var failure *relay.Failure
		if links[i], failure = e.s.Link(shard); failure != nil {
			e.call.Fail(failure.Reason, failure.Reply)
			return
		}
	}
	if slices.ContainsFunc(e.queued, func(r command.Request) bool { return r.Command.InTx == command.AfterExec }) {
		e.call.Exclusive()
	}
	f := e.s.FanOut(e.call, e.distribute)
	f.Writes = true
	for i, link := range links {
		e.sendOn(link, e.byShard[i], f)
	}
	f.Done()
}

func (e *execution) sendOn(link *relay.Link, planned []sender.Planned, f *sender.Fanout) {
	for _, p := range planned {
		p.Load.LoadOn(link)
	}
	e.s.Tracker().Announce(link)
	multi := shardlink.OpenMulti(link, f, f.Call, f.AddPart(e.s.ShardOf(link)))
	for _, p := range planned {
		multi.Add(p.Load.ByText(link, p.Wire))
	}
	multi.Exec()
	if slices.ContainsFunc(planned, func(p sender.Planned) bool { return p.RunsLua }) {
		scripts.CheckReply(link)
	}
}

// distribute hands out the elements of the shards' replies to EXEC.
func (e *execution) distribute(f *sender.Fanout) {
	for i, part := range f.Parts {
		if part.Reply.IsNull() && len(f.Parts) == 1 { // a watched key has changed
			e.call.Finish(part.Reply)
			return
		}
		if n, _ := part.Reply.Items(); n != len(e.byShard[i]) {
			f.FailUnexpected(i)
			return
		}
	}
	for i, part := range f.Parts {
		_, rest := part.Reply.Items()
		for _, p := range e.byShard[i] {
			var element resp.Value
			if element, rest = resp.Next(rest); p.To != nil {
				p.To.Receive(p.Call, p.Part, element, nil)
			}
		}
	}
	for i := range e.queued {
		if e.queued[i].Command.InTx == command.AfterExec {
			e.run(i)
		}
	}
	e.done()
}

func (e *execution) done() {
	if e.waiting--; e.waiting > 0 {
		return
	}
	out := resp.AppendArray(e.s.Buffer(), len(e.replies))
	for _, reply := range e.replies {
		out = append(out, reply...)
	}
	e.s.Finish(e.call, out)
}
