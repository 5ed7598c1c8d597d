package redis

import (
	"bytes"
	"slices"
	"strconv"

	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

// A batch is a transaction being executed.
//
// It is planned by running each command's usual handler while session.batch is
// set, which turns their sends into items. The items go to each shard as one
// block, and the elements of EXEC's reply go back to the handlers' receivers. So
// routing, splitting and merging are the same inside a transaction as outside.
type batch struct {
	s    *session
	call *relay.Call
	tx   *transaction

	keyless bool // the command being planned has no key
	items   []item
	byShard [][]item
	refusal *relay.Outcome // of planning; nothing is sent
	replies [][]byte       // by command
	waiting int
}

// An item is one request in a block.
type item struct {
	shard, db int
	wire      []byte
	to        relay.Receiver // nil for a SELECT that the batch added
	call      *relay.Call
	part      int

	floats bool    // it has no key, and goes where the transaction goes
	script *script // must be loaded first
	fenced bool
}

func (b *batch) add(shard int, wire []byte, to relay.Receiver, call *relay.Call, part int) {
	b.items = append(b.items, item{shard: shard, db: b.s.db, wire: bytes.Clone(wire), to: to, call: call, part: part, floats: b.keyless})
}

// float says that the command being planned, if there is one, has no key.
func (b *batch) float() {
	if b != nil {
		b.keyless = true
	}
}

func (b *batch) last() *item { return &b.items[len(b.items)-1] }

func (r *request) execute(tx *transaction) {
	b := &batch{s: r.session, call: r.call, tx: tx, replies: make([][]byte, len(tx.queued)), waiting: len(tx.queued) + 1}
	if b.plan(); b.refusal != nil {
		r.call.End(*b.refusal)
		return
	}
	shards := b.place()
	if len(shards) > 1 && (r.watch.link != nil || !r.emulates()) {
		crossShard(r.call, "the transaction's keys live on "+r.nameBoth(shards[0], shards[1]))
		return
	}
	links := make([]*relay.Link, len(shards))
	for i, shard := range shards {
		var failure *relay.Failure
		if links[i], failure = r.link(shard); failure != nil {
			passError(r.call, failure.Reply, failure)
			return
		}
	}
	if slices.ContainsFunc(tx.queued, func(q queued) bool { return q.cmd.inTx == afterBlock }) {
		r.call.Exclusive()
	}
	f := r.fanOut(b.distribute)
	f.write = true
	for i, link := range links {
		b.sendBlock(link, b.byShard[i], f)
	}
	f.done()
}

func (b *batch) plan() {
	s, db := b.s, b.s.db
	s.batch = b
	for i, q := range b.tx.queued {
		switch {
		case q.cmd.inTx == inBlock:
			b.run(i)
		case q.cmd.Name == "select":
			if next, problem := s.parseDB(q.Args[1]); problem == "" {
				s.db = next
			}
		case q.cmd.Name == "script|load":
			s.w.service.scripts.remember(q.Args[2])
		}
	}
	s.batch, s.db = nil, db
}

func (b *batch) run(i int) {
	q := &b.tx.queued[i]
	b.keyless = false
	q.cmd.run(&request{session: b.s, cmd: q.cmd, args: q.Args, wire: q.Wire, call: b.s.client.Subcall(func(o relay.Outcome) {
		o.Reply = bytes.Clone(o.Reply)
		// Redis reports bad arguments in the command's place and runs the others.
		if b.s.batch == b && o.Failed && o.Reason != metrics.BadRequest && b.refusal == nil {
			b.refusal = &o
		}
		b.replies[i] = o.Reply
		b.done()
	})})
}

// place groups the items by shard, and returns those shards. An item that floats
// follows the one before it, so a message is published after the write it is about.
func (b *batch) place() (shards []int) {
	previous := -1
	if link := b.s.watch.link; link != nil {
		previous = b.s.shardOf(link)
		shards, b.byShard = []int{previous}, [][]item{nil}
	} else if first := slices.IndexFunc(b.items, func(it item) bool { return !it.floats }); first >= 0 {
		previous = b.items[first].shard
	}
	for _, it := range b.items {
		if !it.floats || previous < 0 {
			previous = it.shard
		}
		i := slices.Index(shards, previous)
		if i < 0 {
			i, shards, b.byShard = len(shards), append(shards, previous), append(b.byShard, nil)
		}
		b.byShard[i] = append(b.byShard[i], it)
	}
	for i, items := range b.byShard {
		if b.tx.selects {
			b.byShard[i] = withSelects(items, b.s.db)
		}
	}
	return shards
}

// withSelects puts each item in its database, and leaves the link in its own.
func withSelects(items []item, linkDB int) (out []item) {
	db := linkDB
	enter := func(next int) {
		if next != db {
			db, out = next, append(out, item{wire: resp.Command("SELECT", strconv.Itoa(next))})
		}
	}
	for _, it := range items {
		enter(it.db)
		out = append(out, it)
	}
	enter(linkDB)
	return out
}

func (b *batch) sendBlock(link *relay.Link, items []item, f *fanout) {
	for _, it := range items {
		it.script.loadOn(link)
	}
	b.s.tracking.announce(link)
	blk := b.s.openBlock(link, f, f.call, f.addPart(b.s.shardOf(link)))
	for _, it := range items {
		blk.add(it.wire)
	}
	blk.exec()
	if slices.ContainsFunc(items, func(it item) bool { return it.fenced }) {
		link.Verify(fence)
	}
}

// distribute hands out the elements of the shards' replies to EXEC.
func (b *batch) distribute(f *fanout) {
	for i, p := range f.parts {
		if p.reply.IsNull() && len(f.parts) == 1 { // a watched key has changed
			b.call.Finish(p.reply)
			return
		}
		if n, _ := p.reply.Items(); n != len(b.byShard[i]) {
			f.unexpected(p)
			return
		}
	}
	for i, p := range f.parts {
		_, rest := p.reply.Items()
		for _, it := range b.byShard[i] {
			var element resp.Value
			if element, rest = resp.Next(rest); it.to != nil {
				it.to.Receive(it.call, it.part, element, nil)
			}
		}
	}
	for i, q := range b.tx.queued {
		if q.cmd.inTx == afterBlock {
			b.run(i)
		}
	}
	b.done()
}

func (b *batch) done() {
	if b.waiting--; b.waiting > 0 {
		return
	}
	out := resp.AppendArray(b.s.w.out, len(b.replies))
	for _, reply := range b.replies {
		out = append(out, reply...)
	}
	b.s.w.finish(b.call, out)
}
