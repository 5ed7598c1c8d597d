package redis

import (
	"maps"
	"slices"

	"github.com/ringproxy/ringproxy/internal/loop"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

var (
	pushInvalidateAll = []byte(">2\r\n$10\r\ninvalidate\r\n_\r\n")
	stepCachingYes    = mustSucceed("CLIENT", "CACHING", "YES")
	stepCachingNo     = mustSucceed("CLIENT", "CACHING", "NO")
	stepTrackingOff   = mustSucceed("CLIENT", "TRACKING", "OFF")
)

// A tracker is a session's CLIENT TRACKING. All the session's requests then go over
// private links with tracking on, so an invalidation follows the reply it is about.
type tracker struct {
	s        *session
	flags    map[string]bool // bcast, optin, optout and noloop; nil until it is on
	prefixes map[string]bool

	// links has true for each that is armed: the client may have cached something
	// that only that link would invalidate.
	links map[*relay.Link]bool
	retry *loop.Timer
	busy  bool // CLIENT TRACKING is in flight

	// CLIENT CACHING, for the next command and for the one being dispatched.
	next, current *relay.Step
}

var trackingFlags = []string{"bcast", "optin", "optout", "noloop"}

// link returns the path to a shard. Nothing goes over a new one until the shard
// has agreed to track it.
func (t *tracker) link(shard int) (*relay.Link, *relay.Failure) {
	if link := t.s.client.Leased(shard); t.uses(link) {
		return link, nil
	}
	link, failure := t.s.client.Lease(shard, t.s)
	if failure != nil {
		t.retry.Set(reconnectPause)
		return nil, failure
	}
	// The shard goes on remembering the link's keys after tracking is turned off.
	link.Taint()
	if t.links[link] = false; t.flags != nil {
		link.Prepare(t.setup(link)...)
	}
	return link, nil
}

// uses reports whether tracking needs the link. The tracker may be nil.
func (t *tracker) uses(link *relay.Link) bool {
	if t == nil {
		return false
	}
	_, ok := t.links[link]
	return ok
}

func (t *tracker) setup(link *relay.Link) (steps []relay.Step) {
	words := append([]string{"CLIENT", "TRACKING", "ON"}, slices.Collect(maps.Keys(t.flags))...)
	for prefix := range t.prefixes {
		if prefix != "" {
			steps = append(steps, mustSucceed(append(slices.Clip(words), "PREFIX", prefix)...))
		}
	}
	if steps == nil || t.prefixes[""] {
		steps = append(steps, mustSucceed(words...))
	}
	last := &steps[len(steps)-1]
	check := last.Check
	last.Check = func(reply []byte) error {
		err := check(reply)
		if err == nil && t.uses(link) {
			if t.links[link] = true; t.flags["bcast"] {
				t.invalidateAll() // it may have cached through another connection meanwhile
			}
		}
		return err
	}
	return steps
}

func (t *tracker) lost(link *relay.Link) {
	armed := t.links[link]
	if delete(t.links, link); armed {
		t.invalidateAll()
	}
	t.retry.Set(reconnectPause)
}

func (t *tracker) invalidateAll() { t.s.Pushed(nil, pushInvalidateAll) }

// reconnect is for BCAST. In the other modes a link is needed only by the next read.
func (t *tracker) reconnect() {
	for shard, state := range t.s.client.Layout.Shards {
		switch {
		case t.busy || t.flags["bcast"] && state.Down() != nil:
			t.retry.Set(reconnectPause)
		case t.flags["bcast"]:
			_, _ = t.link(shard) // a failure sets the timer again
		}
	}
}

// begin notes that a command is being dispatched. As on Redis, CLIENT CACHING lasts
// through other CLIENT commands and a whole transaction.
func (t *tracker) begin(cmd, parent *command) {
	t.current = t.next
	name := ""
	if cmd != nil {
		name = cmd.Name
	}
	inTx := name == "multi" || t.s.tx != nil && name != "exec" && name != "discard"
	if !inTx && (parent == nil || parent.Name != "client") {
		t.next = nil
	}
}

// announce passes CLIENT CACHING on. The very next request on the link must be the
// one it is for. The tracker may be nil.
func (t *tracker) announce(link *relay.Link) {
	if t != nil && t.current != nil {
		link.Verify(*t.current)
	}
}

func (s *session) stopTracking() {
	t := s.tracking
	if t == nil {
		return
	}
	s.tracking = nil
	s.w.Counters.Tracking--
	t.retry.Stop()
	for link := range t.links {
		link.Verify(stepTrackingOff) // WATCH may be keeping the link
	}
	s.releaseAll()
}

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

func (t *tracker) adopt(flags map[string]bool, prefixes []string) {
	if t.flags = flags; flags["bcast"] && prefixes == nil {
		prefixes = []string{""}
	}
	for _, prefix := range prefixes {
		t.prefixes[prefix] = true
	}
	if !flags["optin"] && !flags["optout"] {
		t.next = nil
	}
	for link := range t.links {
		t.links[link] = true
	}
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
