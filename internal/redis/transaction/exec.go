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
	"github.com/ringproxy/ringproxy/internal/topology"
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
	byPlace    [][]sender.Planned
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

// place groups the requests by place, and returns those places. A request with no key
// follows the one before it, so a message is published after the write it is about.
func (e *execution) place(planned []sender.Planned) (places []topology.Place) {
	previous, watching := e.s.Watched()
	index := map[topology.Place]int{}
	if slot, ok := previous.Slot(); ok && watching != nil { // whose owner may be another by now
		previous = e.s.Client.Layout.PlaceNumbered(slot)
	}
	switch first := slices.IndexFunc(planned, func(p sender.Planned) bool { return !p.IsKeyless }); {
	case watching != nil:
		places, e.byPlace, index[previous] = []topology.Place{previous}, [][]sender.Planned{nil}, 0
		if guard := e.s.WatchGuard(); guard != nil {
			e.byPlace[0] = []sender.Planned{{Wire: guard}}
		}
	case len(planned) > 0:
		previous = planned[max(first, 0)].Place
	}
	for _, p := range planned {
		if !p.IsKeyless {
			previous = p.Place
		}
		i, ok := index[previous]
		if !ok {
			i, places, e.byPlace = len(places), append(places, previous), append(e.byPlace, nil)
			index[previous] = i
		}
		e.byPlace[i] = append(e.byPlace[i], p)
	}
	for i := 0; e.selects && i < len(places); i++ {
		e.byPlace[i] = withSelects(e.byPlace[i], e.s.DB())
	}
	return places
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

// canSend answers the call if the transaction must not run at these places.
func (e *execution) canSend(places []topology.Place) bool {
	hasSlot := func(p topology.Place) bool { _, ok := p.Slot(); return ok }
	_, watching := e.s.Watched()
	for _, place := range places {
		// Nothing could keep a command for whole nodes in its order among those for slots.
		if place != places[0] && (watching != nil || !e.s.Emulates() || hasSlot(place) != hasSlot(places[0])) {
			e.session.FailAcross(e.call)
			return false
		}
	}
	for _, place := range places {
		shard := sender.OneShard(place.Shard)
		if refusal := e.s.Refusal(shard, abilities.Multi); refusal != "" {
			// The shard would run the commands one by one.
			shardlink.Fail(e.call, metrics.ShardError, shardlink.AbortedBecause+refusal)
			return false
		}
		if refusal := e.s.Refusal(shard, abilities.Exec); refusal != "" {
			shardlink.Fail(e.call, metrics.ShardError, refusal)
			return false
		}
		if !hasSlot(place) && !e.s.CanReach(shard, e.call) {
			return false
		}
	}
	return true
}

func (e *execution) send(places []topology.Place) {
	if !e.canSend(places) {
		return
	}
	if slices.ContainsFunc(e.queued, func(r command.Request) bool { return r.Command.InTx == command.AfterExec }) {
		e.call.Exclusive()
	}
	f := e.s.FanOut(e.call, e.distribute)
	f.Writes = true
	for i, place := range places {
		carry, part := carrierOf(e.byPlace[i]), f.AddPart(place.Shard)
		_, watching := e.s.Watched()
		if watching == nil {
			e.s.Carry(sender.At(place), carry, f, f.Call, part)
			continue
		}
		carry(watching, e.s.OnPath(), shardlink.OnReply(func(reply resp.Value, failure *relay.Failure) {
			if failure == nil && e.s.IsSetBack(watching.Shard(), reply, nil) { // no other node has watched the keys
				reply = e.s.Version().AppendNullArray(nil)
			}
			f.Receive(f.Call, part, reply, failure)
		}), f.Call, part)
	}
	f.Done()
}

func carrierOf(planned []sender.Planned) sender.Carrier {
	return func(link *relay.Link, how sender.Approach, to relay.Receiver, call *relay.Call, part int) {
		for _, p := range planned {
			p.Load.LoadOn(link)
		}
		how.Prepare(link)
		multi := shardlink.OpenMulti(link, to, call, part)
		for _, p := range planned {
			multi.Add(p.Load.ByText(link, p.Wire))
		}
		multi.Exec()
		if slices.ContainsFunc(planned, func(p sender.Planned) bool { return p.RunsLua }) {
			scripts.CheckReply(link)
		}
	}
}

// distribute hands out the elements of the shards' replies to EXEC.
func (e *execution) distribute(f *sender.Fanout) {
	for i, part := range f.Parts {
		if part.Reply.IsNull() && len(f.Parts) == 1 { // a watched key has changed
			e.call.Finish(part.Reply)
			return
		}
		if n, _ := part.Reply.Items(); n != len(e.byPlace[i]) {
			f.FailUnexpected(i)
			return
		}
	}
	for i, part := range f.Parts {
		_, rest := part.Reply.Items()
		for _, p := range e.byPlace[i] {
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
