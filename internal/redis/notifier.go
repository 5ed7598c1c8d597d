package redis

import (
	"slices"
	"time"

	"github.com/ringproxy/ringproxy/internal/loop"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// notifierLife is how long a notifier keeps its links once nobody waits. A job
// worker is back within moments.
const notifierLife = time.Second

type watchedKey struct {
	kind keyType
	name string
}

// A notifier tells one worker's pollers in one database when their keys change.
//
// It has a link to each shard with CLIENT TRACKING on, so a key that was looked at
// there is reported at its next change. That needs no server setting, and one link
// serves any number of pollers.
type notifier struct {
	w      *worker
	db     int
	links  map[*topology.Shard]*relay.Link
	queues map[watchedKey][]*poller // oldest first
	idle   *loop.Timer
	deaf   bool // a shard has refused tracking
}

func (w *worker) notifier(db int) *notifier {
	n := w.notifiers[db]
	if n == nil {
		n = &notifier{w: w, db: db, links: map[*topology.Shard]*relay.Link{}, queues: map[watchedKey][]*poller{}}
		n.idle = w.Loop.NewTimer(n.close)
		w.notifiers[db] = n
	}
	return n
}

func (n *notifier) link(shard *topology.Shard) (*relay.Link, *relay.Failure) {
	if n.links[shard] == nil {
		link, failure := n.w.Lease(shard, modeOf(n.db, resp.V3), n)
		if failure != nil {
			return nil, failure
		}
		link.Taint()
		link.Verify(relay.Step{Request: resp.Command("CLIENT", "TRACKING", "ON"), Check: func(reply []byte) error {
			n.deaf = n.deaf || resp.Value(reply).IsError()
			return nil
		}})
		n.links[shard] = link
	}
	return n.links[shard], nil
}

func (n *notifier) enrol(p *poller) {
	n.idle.Stop()
	for _, key := range p.keys {
		if queue := n.queues[key]; len(queue) == 0 || queue[len(queue)-1] != p {
			n.queues[key] = append(queue, p)
		}
	}
}

// dismiss passes the turn on, since p may have been woken for more than it took.
func (n *notifier) dismiss(p *poller) {
	for _, key := range p.keys {
		queue := n.queues[key]
		i := slices.Index(queue, p)
		switch {
		case i < 0:
		case len(queue) == 1:
			delete(n.queues, key)
		default:
			if n.queues[key] = slices.Delete(queue, i, i+1); i == 0 && key.kind != streamType {
				n.wakeFirst(key)
			}
		}
	}
	if len(n.queues) == 0 {
		n.idle.Set(notifierLife)
	}
}

// wakeFirst wakes only the poller that has waited longest, so an element does not
// send every waiting client to the shard. A stream's entry is for them all.
func (n *notifier) wakeFirst(key watchedKey) {
	for _, p := range n.queues[key] {
		p.again = true
		if p.timer.Set(0); key.kind != streamType {
			return
		}
	}
}

func (n *notifier) wakeAll() {
	for key := range n.queues {
		n.wakeFirst(key)
	}
}

// Pushed implements relay.Holder.
func (n *notifier) Pushed(_ *relay.Link, frame []byte) {
	names := resp.Value(frame).At(1)
	if names.IsNull() {
		n.wakeAll()
	}
	for name := range names.All() {
		for _, kind := range []keyType{listType, zsetType, streamType} {
			n.wakeFirst(watchedKey{kind, name.String()})
		}
	}
}

// Lost implements relay.Holder.
func (n *notifier) Lost(link *relay.Link) {
	delete(n.links, link.Shard())
	n.wakeAll()
}

func (n *notifier) close() {
	delete(n.w.notifiers, n.db)
	for _, link := range n.links {
		link.Release()
	}
}
