package redis

import (
	"bytes"
	"slices"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/advice"
	"github.com/ringproxy/ringproxy/internal/redis/command"
	"github.com/ringproxy/ringproxy/internal/redis/scripts"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// The kinds of use that are not named after a command.
const (
	useTransaction = "transaction"
	useScript      = "script"
)

// Advise says which settings the pool's traffic so far needs. It must not be called on a loop.
func (s *Service) Advise(layout *topology.Layout) *advice.Report {
	var sum advice.Tally
	for _, w := range s.workers {
		w.Loop.Call(func() { sum.Add(&w.tally) })
	}
	return sum.Advise(layout)
}

// countUse is for a request outside a transaction.
func (r *request) countUse() {
	var span advice.Span
	r.addUse(&span, r.sender.DB(), false)
	r.w.tally.Count(r.cmd.Name, &span)
}

// addUse adds the keys that a request names. It reports whether they are apart in a way that no
// emulation could bridge.
func (r *request) addUse(span *advice.Span, db int, isInTransaction bool) (cannotRun bool) {
	layout := r.client.Layout
	switch {
	case r.cmd.Covers == command.EveryKey:
		span.AddDatabase(layout, db)
	case r.cmd.Covers == command.EveryServer:
		span.AddPool(layout, db)
	case r.cmd.OnlyKey > 0:
		span.Add(layout, db, r.args[r.cmd.OnlyKey])
	case r.cmd.Handler == command.ForwardIfWhole:
		span.AddDatabase(layout, db)
		span.NeedOneShard()
	case len(r.cmd.Keys) > 0:
		keys, _ := r.cmd.FindKeys(relay.Recycle(r.w.keys), r.args)
		r.w.keys = keys.At
		r.addKeys(span, keys, db)
		if r.cmd.Route != command.Split && !r.canRunAcross(keys, isInTransaction) {
			own := span
			if isInTransaction {
				own = new(advice.Span)
				r.addKeys(own, keys, db)
			}
			if own.MayPart() {
				span.NeedOneShard()
			}
			return own.Crosses()
		}
	}
	return false
}

func (r *request) addKeys(span *advice.Span, keys command.Keys, db int) {
	for i, at := range keys.At {
		span.Add(r.client.Layout, r.dbOfKey(keys, i, db), r.args[at])
	}
	for _, prefix := range keys.Patterns {
		span.AddPrefix(r.client.Layout, db, prefix)
	}
}

// countScript counts a script's run with the keys that it appears to reach for. The script is nil if its
// text is unknown, as a function's is.
func (r *request) countScript(sc *scripts.Script) {
	var span advice.Span
	layout, db := r.client.Layout, r.sender.DB()
	keys, _ := r.cmd.FindKeys(relay.Recycle(r.w.keys), r.args)
	r.w.keys = keys.At
	r.addKeys(&span, keys, db)
	span.NeedOneShard()
	switch {
	case len(keys.At) == 0 && string(r.args[2]) == "0" && (r.cmd.Handler == "fcall" || sc != nil && sc.TouchesKeys()):
		span.AddDatabase(layout, db)
	case len(keys.At) > 0 && sc != nil && !sc.Reach().IsDeclared():
		r.addUndeclared(&span, sc, r.args[keys.At[0]], r.args[3+len(keys.At):])
	}
	r.w.tally.Count(useScript, &span)
}

// addUndeclared takes it that a script whose keys have a hash tag was written for a Cluster, as far as its
// text does not show otherwise.
func (r *request) addUndeclared(span *advice.Span, sc *scripts.Script, declared []byte, argv [][]byte) {
	layout, db, reach := r.client.Layout, r.sender.DB(), sc.Reach()
	hasUnknown := reach.HasUnknown
	add := func(prefix []byte) {
		marks := layout.Config.Ring.HashTag
		switch open := bytes.IndexByte(prefix, marks[0]); {
		case len(prefix) == 0:
			hasUnknown = true
		case marks == config.Off || open < 0 || layout.HasTag(prefix):
			span.AddPrefix(layout, db, prefix)
		case open > 0 || layout.HasTag(declared):
			// It goes on to build the declared key's tag. One that starts with that whole key follows it under any pin.
			span.Add(layout, db, slices.Concat(prefix[:open+1], layout.Tag(declared), []byte{marks[1]}))
		}
	}
	for _, prefix := range reach.Prefixes {
		add([]byte(prefix))
	}
	for _, n := range reach.Args {
		if n <= len(argv) {
			add(argv[n-1])
		}
	}
	switch isPinned := layout.HomeOf(db, declared).IsPin(); {
	case reach.CoversDatabase:
		span.AddDatabase(layout, db)
	case isPinned || layout.HasTag(declared):
	case hasUnknown:
		span.AddPrefix(layout, db, advice.FirstSegment(declared))
	case reach.Extends:
		span.AddPrefix(layout, db, declared)
	}
	if span.MayPart() || !layout.HomeOf(db, declared).IsPin() {
		r.warnOfUndeclared(sc, span)
	}
}
