package redis

import (
	"slices"
	"strconv"
	"time"

	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// Outdated implements relay.Session. A wait is ended and started again, unseen by
// its client.
func (s *session) Outdated() {
	if w := s.wait; w != nil && w.unblocking == "" {
		w.restarts = true
		w.interrupt(asError)
	}
}

// Adopted implements relay.Session.
func (s *session) Adopted(old *topology.Layout, done func()) {
	if !s.client.Layout.RoutesLike(old) {
		if s.watch.link != nil {
			s.unwatch()
			s.watch.broken = true
		}
		if s.tracking != nil {
			s.tracking.follow()
		}
	}
	if s.subs != nil {
		s.subs.follow(done)
	} else {
		done()
	}
	s.reviewUser()
}

// restart runs the wait's command again under the newest layout, for the time that
// it has left.
func (w *wait) restart() {
	s, args := w.s, w.request.Args
	if s.client.Adopt(); s.leaving || s.readOnly && !w.request.cmd.harmless { // its user has changed
		fail(w.call, metrics.Denied, errUnblocked)
		return
	}
	if s.client.Layout.Mover != nil && w.fetchKeys() {
		return
	}
	if at, unit := w.timeoutArg(); at > 0 {
		if timeout, err := strconv.ParseFloat(string(args[at]), 64); err == nil && timeout > 0 && timeout < forever.Seconds() {
			left := max(time.Duration(timeout*float64(unit))-(s.w.Loop.Now()-w.began), time.Millisecond)
			args[at] = strconv.AppendFloat(nil, float64(left.Round(time.Millisecond))/float64(unit), 'f', -1, 64)
		}
	}
	cmd := w.request.cmd
	cmd.run(&request{session: s, cmd: cmd, call: w.call, args: args, wire: resp.AppendCommand(nil, args...)})
}

// timeoutArg returns the position of the command's timeout, or 0 if it is not known.
func (w *wait) timeoutArg() (at int, unit time.Duration) {
	cmd, args := w.request.cmd, w.request.Args
	switch {
	case cmd.reported:
		return 0, 0
	case cmd.Name == "wait":
		return 2, time.Millisecond
	case cmd.Name == "xread" || cmd.Name == "xreadgroup":
		_, at = streamOptions(args)
		return at, time.Millisecond
	case cmd.Keys[0].Counted:
		return 1, time.Second
	}
	return len(args) - 1, time.Second
}

// follow moves the subscriptions to the shards of the client's layout. It calls done
// once new shards have them, and old ones have sent what was published there.
func (sub *subscriber) follow(done func()) {
	shards, links := sub.shards, sub.links
	sub.listen()
	waiting := 1
	arrived := func() {
		if waiting--; waiting == 0 {
			done()
		}
	}
	for old, link := range links {
		if i := slices.Index(sub.shards, shards[old]); i >= 0 {
			sub.links[i] = link
		} else if link != nil {
			waiting++
			afterRoundTrip(link, func() { link.Taint(); link.Release(); arrived() })
		}
	}
	for i := range sub.shards {
		if sub.links[i] != nil {
			continue
		}
		if link, failure := sub.link(i); failure == nil {
			waiting++
			afterRoundTrip(link, arrived)
		}
	}
	arrived()
}

// follow drops the client's cache, since its keys may now be written elsewhere.
func (t *tracker) follow() {
	for link := range t.links {
		if !slices.Contains(t.s.client.Layout.Shards, link.Shard()) {
			delete(t.links, link)
			link.Release()
		}
	}
	t.invalidateAll()
	t.retry.Set(0)
}
