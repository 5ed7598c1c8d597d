// Package tracking is a client's CLIENT TRACKING: the private links that it is on at, and what the
// client must be told when one is lost. It knows nothing of other commands. A Tracker belongs to its
// client's loop.
package tracking

import (
	"errors"
	"maps"
	"slices"

	"github.com/ringproxy/ringproxy/internal/loop"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

// PushInvalidateAll has a client drop its whole cache.
var PushInvalidateAll = []byte(">2\r\n$10\r\ninvalidate\r\n_\r\n")

var (
	commandCachingYes = resp.Command("CLIENT", "CACHING", "YES")
	commandCachingNo  = resp.Command("CLIENT", "CACHING", "NO")
	stepTrackingOff   = shardlink.IfRefused(resp.Command("CLIENT", "TRACKING", "OFF"), func() {}) // the link is never reused
	errNoListener     = errors.New("the link for its invalidations was lost")
	errListenerApart  = errors.New("its address leads to several servers, and REDIRECT needs two links to one")
)

// A Tracker is a client's CLIENT TRACKING. All the client's requests then go over
// private links with tracking on, so an invalidation follows the reply it is about.
type Tracker struct {
	client   *relay.Client
	holder   relay.Holder    // of its links, which is given the invalidations
	flags    map[string]bool // bcast, optin, optout and noloop; nil until it is on
	prefixes map[string]bool

	// links has true for each that is armed: the client may have cached something
	// that only that link would invalidate.
	links  map[*relay.Link]bool
	retry  *loop.Timer
	asking bool // CLIENT TRACKING is in flight

	// These are for REDIRECT.
	target        Target
	hasLostTarget bool
	listeners     map[*relay.Link]*listener // by tracked link

	// CLIENT CACHING, for the next command and for the one being dispatched.
	next, current []byte
}

// New returns a tracker that is not on until Adopt is called.
func New(client *relay.Client, holder relay.Holder) *Tracker {
	t := &Tracker{client: client, holder: holder, prefixes: map[string]bool{}, links: map[*relay.Link]bool{}, listeners: map[*relay.Link]*listener{}}
	t.retry = client.Worker().Loop.NewTimer(t.reconnect)
	client.Worker().Counters.Tracking++
	return t
}

// Link returns the path to a shard. Nothing goes over a new one until the shard
// has agreed to track it.
func (t *Tracker) Link(shard int) (*relay.Link, *relay.Failure) {
	if link := t.client.Leased(shard); t.Uses(link) {
		return link, nil
	}
	link, failure := t.client.Lease(shard, t.holder)
	if failure != nil {
		t.retry.Set(shardlink.ReconnectPause)
		return nil, failure
	}
	// The shard goes on remembering the link's keys after tracking is turned off.
	link.CloseOnRelease()
	if t.links[link] = false; t.flags != nil {
		link.Prepare(t.setup(link)...)
	}
	return link, nil
}

// Uses reports whether tracking needs the link. The tracker may be nil.
func (t *Tracker) Uses(link *relay.Link) bool {
	if t == nil {
		return false
	}
	_, ok := t.links[link]
	return ok
}

// commands are those that turn it on at a new link.
func (t *Tracker) commands() (all [][]string) {
	words := append([]string{"CLIENT", "TRACKING", "ON"}, slices.Collect(maps.Keys(t.flags))...)
	for prefix := range t.prefixes {
		if prefix != "" {
			all = append(all, append(slices.Clip(words), "PREFIX", prefix))
		}
	}
	if all == nil || t.prefixes[""] {
		all = append(all, words)
	}
	return all
}

func (t *Tracker) setup(link *relay.Link) (steps []relay.Step) {
	if t.target.Inbox != nil {
		steps = t.redirected(link, t.commands())
	} else {
		for _, words := range t.commands() {
			steps = append(steps, shardlink.MustSucceed(words...))
		}
	}
	last := &steps[len(steps)-1]
	check := last.Check
	last.Check = func(reply []byte) error {
		err := check(reply)
		if err == nil && t.Uses(link) {
			if t.links[link] = true; t.flags["bcast"] {
				t.InvalidateAll() // it may have cached through another connection meanwhile
			}
		}
		return err
	}
	return steps
}

// Lost is told of a link that has closed.
func (t *Tracker) Lost(link *relay.Link) {
	armed := t.links[link]
	t.dropListener(link)
	if delete(t.links, link); armed {
		t.InvalidateAll()
	}
	t.retry.Set(shardlink.ReconnectPause)
}

// InvalidateAll has the client drop its whole cache.
func (t *Tracker) InvalidateAll() { t.holder.Pushed(nil, PushInvalidateAll) }

// reconnect is for BCAST. In the other modes a link is needed only by the next read.
func (t *Tracker) reconnect() {
	for shard, state := range t.client.Layout.Shards {
		switch {
		case t.asking || t.flags["bcast"] && state.Down() != nil:
			t.retry.Set(shardlink.ReconnectPause)
		case t.flags["bcast"]:
			_, _ = t.Link(shard) // a failure sets the timer again
		}
	}
}

// Begin notes that a command is being dispatched, and whether CLIENT CACHING outlasts it.
func (t *Tracker) Begin(cachingLasts bool) {
	if t.current = t.next; !cachingLasts {
		t.next = nil
	}
}

// Announce passes CLIENT CACHING on. The very next request on the link must be the
// one it is for. If the shard refuses, the client must not keep that reply. The tracker may be nil.
func (t *Tracker) Announce(link *relay.Link) {
	if t != nil && t.current != nil {
		link.Verify(shardlink.IfRefused(t.current, t.InvalidateAll))
	}
}

// Stop turns it off. The holder must then release the links.
func (t *Tracker) Stop() {
	t.client.Worker().Counters.Tracking--
	t.retry.Stop()
	for link := range t.links {
		link.Verify(stepTrackingOff) // WATCH may be keeping the link
		t.dropListener(link)
	}
	clear(t.links)
}

// FollowLayout drops the client's cache, since its keys may now be written elsewhere.
func (t *Tracker) FollowLayout() {
	for link := range t.links {
		if !slices.Contains(t.client.Layout.Shards, link.Shard()) {
			delete(t.links, link)
			t.dropListener(link)
			link.Release()
		}
	}
	t.InvalidateAll()
	t.retry.Set(0)
}

// IsOn reports whether the shards have ever agreed to it.
func (t *Tracker) IsOn() bool { return t.flags != nil }

// SetAsking says whether CLIENT TRACKING is in flight.
func (t *Tracker) SetAsking(asking bool) { t.asking = asking }

// Adopt takes up options that the shards have agreed to.
func (t *Tracker) Adopt(o Options) {
	flags, prefixes := o.flags, o.prefixes
	t.target, t.hasLostTarget = o.Target, false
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
