package redis

import (
	"maps"
	"slices"

	"github.com/ringproxy/ringproxy/internal/loop"
	"github.com/ringproxy/ringproxy/internal/relay"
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
