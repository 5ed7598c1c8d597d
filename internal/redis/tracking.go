package redis

import (
	"maps"
	"slices"

	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

var trackingFlags = []string{"bcast", "optin", "optout", "noloop"}

func (r *request) clientTracking() {
	flags, prefixes := map[string]bool{}, []string(nil)
	for options := r.args[3:]; len(options) > 0; options = options[1:] {
		flag := slices.IndexFunc(trackingFlags, func(flag string) bool { return resp.Is(options[0], flag) })
		switch {
		case flag >= 0:
			flags[trackingFlags[flag]] = true
		case resp.Is(options[0], "prefix") && len(options) > 1:
			options = options[1:]
			prefixes = append(prefixes, string(options[0]))
		case resp.Is(options[0], "redirect"):
			r.refuseBecause("REDIRECT is not supported; use RESP3 and take the invalidations on this connection")
			return
		default:
			r.reject(errSyntax)
			return
		}
	}
	switch {
	case resp.Is(r.args[2], "off"):
		r.stopTracking()
		r.ok()
	case !resp.Is(r.args[2], "on"):
		r.reject(errSyntax)
	case r.version != resp.V3:
		r.refuseBecause("it needs RESP3; send HELLO 3 first")
	case !r.w.facts.release.atLeast(7, 0):
		// Redis 6 can put an invalidation in the middle of another reply.
		r.refuseBecause("it needs Redis 7 on every shard")
	default:
		r.startTracking(flags, prefixes)
	}
}

// startTracking leaves it to the shards to judge the options.
func (r *request) startTracking(flags map[string]bool, prefixes []string) {
	s, shards := r.session, len(r.client.Layout.Shards)
	if s.tracking == nil {
		s.tracking = &tracker{s: s, prefixes: map[string]bool{}, links: map[*relay.Link]bool{}}
		s.tracking.retry = s.w.Loop.NewTimer(s.tracking.reconnect)
		s.w.Counters.Tracking++
	}
	t := s.tracking
	t.busy = true
	r.call.Exclusive()
	f := r.fanOut(func(f *fanout) {
		t.busy = false
		refusal := slices.IndexFunc(f.parts, func(p part) bool { return p.failure == nil && p.reply.IsError() })
		agreed := slices.ContainsFunc(f.parts, func(p part) bool { return !p.failed() })
		if agreed && refusal < 0 {
			t.adopt(flags, prefixes)
			f.call.Finish(replyOK)
			return
		}
		if agreed && t.flags != nil {
			t.invalidateAll()
		}
		if agreed || t.flags == nil {
			s.stopTracking()
		}
		bad := f.parts[max(refusal, 0)]
		passError(f.call, bad.reply, bad.failure)
	})
	f.lenient = true
	for shard := range shards {
		link, failure := t.link(shard)
		f.sendOn(shard, link, failure, r.wire)
	}
	f.done()
}

func (r *request) clientCaching() {
	yes, no := resp.Is(r.args[2], "yes"), resp.Is(r.args[2], "no")
	switch t := r.tracking; {
	case t == nil:
		r.reject("ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled")
	case yes && !t.flags["optin"]:
		r.reject("ERR CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode.")
	case no && !t.flags["optout"]:
		r.reject("ERR CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode.")
	case yes:
		t.next = &stepCachingYes
		r.ok()
	case no:
		t.next = &stepCachingNo
		r.ok()
	default:
		r.reject(errSyntax)
	}
}

func (s *session) redirection() int64 {
	if s.tracking == nil {
		return -1
	}
	return 0
}

func (r *request) clientGetRedirect() { r.reply(resp.AppendInt(r.w.out, r.redirection())) }

func (r *request) clientTrackingInfo() {
	flags, prefixes := []string{"off"}, []string(nil)
	if t := r.tracking; t != nil {
		flags, prefixes = []string{"on"}, slices.Sorted(maps.Keys(t.prefixes))
		for _, flag := range trackingFlags {
			if t.flags[flag] {
				flags = append(flags, flag)
			}
			if caching := map[string]string{"optin": "caching-yes", "optout": "caching-no"}[flag]; caching != "" && t.flags[flag] && t.next != nil {
				flags = append(flags, caching)
			}
		}
	}
	out := r.version.AppendSet(resp.AppendBulk(r.version.AppendMap(r.w.out, 3), "flags"), len(flags))
	for _, flag := range flags {
		out = resp.AppendBulk(out, flag)
	}
	out = resp.AppendInt(resp.AppendBulk(out, "redirect"), r.redirection())
	r.reply(resp.AppendCommand(resp.AppendBulk(out, "prefixes"), prefixes...))
}
