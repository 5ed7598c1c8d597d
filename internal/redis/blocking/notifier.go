package blocking

import (
	"slices"
	"time"

	"github.com/ringproxy/ringproxy/internal/abilities"
	"github.com/ringproxy/ringproxy/internal/loop"
	"github.com/ringproxy/ringproxy/internal/redis/command"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// notifierLife is how long a notifier keeps its links once nobody waits. A job
// worker is back within moments.
const notifierLife = time.Second

type awaitedKey struct {
	kind command.KeyType
	name string
}

// A notifier tells one worker's pollers in one database when their keys change.
//
// It has a link to each shard with CLIENT TRACKING on, so a key that was looked at
// there is reported at its next change. That needs no server setting, and one link
// serves any number of pollers.
type notifier struct {
	all       *Notifiers
	db        int
	links     map[*topology.Shard]*relay.Link
	queues    map[awaitedKey][]*poller // oldest first
	idle      *loop.Timer
	isRefused bool // a shard has refused tracking
}

// Notifiers are one worker's, which its waits in the proxy share.
type Notifiers struct {
	worker *relay.Worker
	byDB   map[int]*notifier
}

// NewNotifiers returns some that have no link until a client waits.
func NewNotifiers(w *relay.Worker) *Notifiers { return &Notifiers{w, map[int]*notifier{}} }

func (all *Notifiers) of(db int) *notifier {
	n := all.byDB[db]
	if n == nil {
		n = &notifier{all: all, db: db, links: map[*topology.Shard]*relay.Link{}, queues: map[awaitedKey][]*poller{}}
		n.idle = all.worker.Loop.NewTimer(n.close)
		all.byDB[db] = n
	}
	return n
}

func (n *notifier) link(shard *topology.Shard) (*relay.Link, *relay.Failure) {
	if link := n.links[shard]; link != nil {
		return link, nil
	}
	version := resp.V3
	if shard.Abilities().Lacks(abilities.Hello) {
		version, n.isRefused = resp.V2, true
	}
	link, failure := n.all.worker.Lease(shard, shardlink.Mode(n.db, version), n)
	if failure != nil {
		return nil, failure
	}
	if n.links[shard] = link; version == resp.V3 {
		link.CloseOnRelease()
		link.Verify(shardlink.IfRefused(resp.Command("CLIENT", "TRACKING", "ON"), func() { n.isRefused = true }))
	}
	return link, nil
}

func (n *notifier) add(p *poller) {
	n.idle.Stop()
	for _, key := range p.keys {
		if queue := n.queues[key]; len(queue) == 0 || queue[len(queue)-1] != p {
			n.queues[key] = append(queue, p)
		}
	}
}

// remove passes the turn on, since p may have been woken for more than it took.
func (n *notifier) remove(p *poller) {
	for _, key := range p.keys {
		queue := n.queues[key]
		i := slices.Index(queue, p)
		switch {
		case i < 0:
		case len(queue) == 1:
			delete(n.queues, key)
		default:
			if n.queues[key] = slices.Delete(queue, i, i+1); i == 0 && key.kind != command.Stream {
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
func (n *notifier) wakeFirst(key awaitedKey) {
	for _, p := range n.queues[key] {
		p.again = true
		if p.timer.Set(0); key.kind != command.Stream {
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
		for _, kind := range []command.KeyType{command.List, command.SortedSet, command.Stream} {
			n.wakeFirst(awaitedKey{kind, name.String()})
		}
	}
}

// Lost implements relay.Holder.
func (n *notifier) Lost(link *relay.Link, _ error) {
	delete(n.links, link.Shard())
	n.wakeAll()
}

func (n *notifier) close() {
	delete(n.all.byDB, n.db)
	for _, link := range n.links {
		link.Release()
	}
}
