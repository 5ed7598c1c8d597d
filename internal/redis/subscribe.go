package redis

import (
	"errors"
	"maps"
	"slices"

	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

func subscription(kind subKind) rule {
	return rule{route: messaging, run: func(r *request) { r.subscribe(kind) }, note: "At every shard, with one confirmation for each name."}.
		tying().subscribed().in(never)
}

func unsubscription(kind subKind) rule {
	r := subscription(kind)
	r.run, r.ties = func(r *request) { r.unsubscribe(kind) }, false
	return r
}

func (r *request) names() []string {
	names := make([]string, len(r.args)-1)
	for i, arg := range r.args[1:] {
		names[i] = string(arg)
	}
	return names
}

var errNotSubscribed = errors.New("it refused a change of subscriptions")

// subscribe does without shards that are down, which catch up when they return.
// Nothing can be published at those meanwhile.
func (r *request) subscribe(kind subKind) {
	s, sub, names := r.session, r.subscriber(), r.names()
	r.call.Exclusive()
	sub.busy, sub.holding = true, true
	f := r.fanOut(func(f *fanout) {
		defer sub.settle()
		refusal := slices.IndexFunc(f.parts, func(p part) bool { return p.failed() && sub.shards[p.shard].Down() == nil })
		if refusal < 0 && sub.dropFailed(f) == len(sub.links) {
			refusal = slices.IndexFunc(f.parts, func(p part) bool { return p.failed() })
		}
		if refusal >= 0 {
			sub.undo(kind, names)
			passError(f.call, f.parts[refusal].reply, f.parts[refusal].failure)
			return
		}
		out := s.w.out
		for _, name := range names {
			sub.set(kind, name, true)
			out = s.appendConfirmation(out, kind, "subscribe", &name, sub.count(kind))
		}
		s.confirm(f.call, out)
	})
	f.lenient = true
	for shard := range sub.links {
		link, failure := sub.link(shard)
		for _, name := range names {
			f.sendOn(shard, link, failure, resp.Command(kind.prefix()+"subscribe", name))
		}
	}
	f.done()
}

// dropFailed closes the links on which a part failed, and counts their shards.
func (sub *subscriber) dropFailed(f *fanout) int {
	failed := map[int]bool{}
	for _, p := range f.parts {
		if p.failed() {
			if failed[p.shard] = true; sub.links[p.shard] != nil {
				sub.links[p.shard].Close(errNotSubscribed)
			}
		}
	}
	return len(failed)
}

func (sub *subscriber) undo(kind subKind, names []string) {
	for _, name := range names {
		if _, had := sub.names[kind][name]; had {
			continue
		}
		for _, link := range sub.links {
			if link != nil {
				link.Verify(mustSucceed(kind.prefix()+"unsubscribe", name))
			}
		}
	}
}

// unsubscribe confirms only when every shard has, so that the messages published
// before it are delivered first.
func (r *request) unsubscribe(kind subKind) {
	s, sub, names := r.session, r.subscriber(), r.names()
	if len(names) == 0 {
		names = slices.Sorted(maps.Keys(sub.names[kind]))
	}
	r.call.Open()
	sub.busy = true
	f := r.fanOut(func(f *fanout) {
		sub.dropFailed(f)
		out := s.w.out
		for _, name := range names {
			sub.set(kind, name, false)
			out = s.appendConfirmation(out, kind, "unsubscribe", &name, sub.count(kind))
		}
		if len(names) == 0 {
			out = s.appendConfirmation(out, kind, "unsubscribe", nil, sub.count(kind))
		}
		s.confirm(f.call, out)
		sub.settle()
	})
	f.lenient = true
	for shard, link := range sub.links {
		for _, name := range names {
			if _, had := sub.names[kind][name]; had && link != nil {
				f.sendOn(shard, link, nil, resp.Command(kind.prefix()+"unsubscribe", name))
			}
		}
	}
	f.done()
}

func (s *session) appendConfirmation(out []byte, kind subKind, verb string, name *string, count int) []byte {
	out = resp.AppendBulk(resp.AppendHeader(out, s.version.PushKind(), 3), kind.prefix()+verb)
	if name == nil {
		out = s.version.AppendNull(out)
	} else {
		out = resp.AppendBulk(out, *name)
	}
	return resp.AppendInt(out, int64(count))
}

// confirm sends confirmations, which CLIENT REPLY does not silence.
func (s *session) confirm(call *relay.Call, out []byte) {
	call.Quiet = false
	s.w.finish(call, out)
}
