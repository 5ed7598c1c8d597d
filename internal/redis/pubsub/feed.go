package pubsub

import (
	"slices"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/loop"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// Feeds is one worker's. The zero value is ready for use.
type Feeds struct{ shared *feed }

// A feed has its members' subscriptions at every shard, over links that carry nothing else. A message
// is published at only one shard. So each arrives once, whether a client, a script or a keyspace event
// was its source. It ends with its last member.
type feed struct {
	worker    *relay.Worker
	layout    *topology.Layout
	members   map[*Subscriber]struct{}
	audiences [kinds]map[string]*audience
	size      int // of their names

	shards []*topology.Shard // the layout's, and its PubSubOnly ones
	links  []*relay.Link     // by shards
	retry  *loop.Timer
	gaps   map[*topology.Shard]*gap
	homes  map[*topology.Cluster]*topology.Shard

	roundTrips int      // that a change of layout waits for
	onFollowed []func() // called when there is none

	// Scratch space, valid while one message is delivered.
	reached []*subscription
	push    []byte
}

// An audience is a feed's subscriptions to one name.
type audience struct {
	kind          Kind
	name          string
	subscriptions []*subscription
	mayBeAtShards bool
}

func (feeds *Feeds) feedFor(client *relay.Client) *feed {
	if client.Layout.Config.Subscriptions != config.Shared {
		return newFeed(client.Worker())
	}
	if feeds.shared == nil || feeds.shared.hasEnded() {
		feeds.shared = newFeed(client.Worker())
	}
	return feeds.shared
}

func newFeed(w *relay.Worker) *feed {
	f := &feed{worker: w, members: map[*Subscriber]struct{}{}, gaps: map[*topology.Shard]*gap{}, homes: map[*topology.Cluster]*topology.Shard{}}
	f.useLayout()
	f.retry = w.Loop.NewTimer(f.reconnect)
	return f
}

func (f *feed) hasEnded() bool { return len(f.members) == 0 }

func (f *feed) join(s *subscription, kind Kind, name string) {
	a := f.audiences[kind][name]
	if a == nil {
		if a = (&audience{kind: kind, name: name}); f.audiences[kind] == nil {
			f.audiences[kind] = map[string]*audience{}
		}
		f.audiences[kind][name] = a
		f.size += len(name) + commandOverhead
	}
	s.audience, s.place, a.subscriptions = a, len(a.subscriptions), append(a.subscriptions, s)
}

// leave tells the shards if nobody wants the name any more, and no change has told them.
func (f *feed) leave(s *subscription) {
	a := s.audience
	last := len(a.subscriptions) - 1
	a.subscriptions[s.place], a.subscriptions[last].place = a.subscriptions[last], s.place
	if a.subscriptions = slices.Delete(a.subscriptions, last, last+1); last > 0 {
		return
	}
	delete(f.audiences[a.kind], a.name)
	f.size -= len(a.name) + commandOverhead
	for _, link := range f.links {
		if a.mayBeAtShards && link != nil && f.belongsAt(link.Shard(), a.kind, a.name) {
			link.Send(resp.Command(a.kind.prefix()+"unsubscribe", a.name), leaving{link, a}, nil, 0)
		}
	}
}

// leaving is the relay.Claimant for an audience that has gone.
type leaving struct {
	link *relay.Link
	*audience
}

func (l leaving) Claims(frame []byte) bool {
	return l.kind == ShardChannel && string(nameOf(frame)) == l.name
}

func (l leaving) Receive(_ *relay.Call, _ int, reply []byte, _ *relay.Failure) {
	if resp.Value(reply).IsError() {
		l.link.CloseOnRelease()
	}
}

// remove comes before the member's subscriptions leave. After the last member it gives the links
// back, if they are sure to have no subscription.
func (f *feed) remove(sub *Subscriber) {
	if delete(f.members, sub); !f.hasEnded() {
		return
	}
	f.retry.Stop()
	for shard := range f.gaps {
		f.closeGap(shard)
	}
	links := f.links
	f.links = make([]*relay.Link, len(links))
	for _, link := range links {
		if link != nil {
			if sub.IsChanging() || sub.concluding || f.size > 0 {
				link.CloseOnRelease()
			}
			link.Release()
		}
	}
}

// link returns the link to a shard. A new one is given the names that stand, and then the changes in flight.
func (f *feed) link(shard int) (*relay.Link, *relay.Failure) {
	if link := f.links[shard]; link != nil {
		return link, nil
	}
	link, failure := f.worker.Lease(f.shards[shard], shardlink.SubscriberMode, f)
	if failure != nil {
		f.noteGap(f.shards[shard], failure.Cause, true)
		return nil, failure
	}
	f.links[shard] = link
	rejoined := f.beginRejoin(link)
	for _, audiences := range f.audiences {
		for _, a := range audiences {
			if slices.ContainsFunc(a.subscriptions, func(s *subscription) bool { return s.stands }) && f.belongsAt(link.Shard(), a.kind, a.name) {
				a.mayBeAtShards = true
				link.Verify(shardlink.MustSucceed(a.kind.prefix()+"subscribe", a.name))
			}
		}
	}
	rejoined()
	for sub := range f.members {
		sub.repeatChangesOn(link)
	}
	return link, nil
}

func (f *feed) reconnect() {
	for shard, state := range f.shards {
		if state.Down() != nil {
			f.retry.Set(shardlink.ReconnectPause)
		} else if !f.hasEnded() {
			_, _ = f.link(shard) // a failure sets the timer again
		}
	}
}

// Lost implements relay.Holder.
func (f *feed) Lost(link *relay.Link, cause error) {
	if i := slices.Index(f.links, link); i >= 0 {
		f.links[i] = nil
		f.noteLoss(link.Shard(), cause)
		if cluster := link.Shard().Cluster; f.homes[cluster] == link.Shard() {
			delete(f.homes, cluster)
			f.chooseHomes()
		}
	}
}

// Pushed implements relay.Holder.
func (f *feed) Pushed(link *relay.Link, message []byte) {
	if g := f.gaps[link.Shard()]; g != nil && !g.isProved { // its members must not seem to have missed nothing
		return
	}
	kind, isMessage := messageKind(message)
	if !isMessage {
		f.noteUnsubscription(link.Shard(), message)
		return
	}
	a := f.audiences[kind][string(nameOf(message))]
	if a == nil || f.isEcho(link.Shard(), message) || isOwn(message, kind) {
		return
	}
	f.reached = append(f.reached, a.subscriptions...) // a subscriber that is dropped leaves the audience
	for _, s := range f.reached {
		switch sub := s.sub; {
		case sub.ended || sub.isDropping || sub.s.Rights != nil && !sub.mayHear(message, kind) || sub.hold(link, message) || !s.stands:
		case sub.s.Version() == resp.V2:
			sub.s.Client.Push(message)
		default:
			if len(f.push) == 0 {
				f.push = appendAsPush(f.push, message)
			}
			sub.s.Client.Push(f.push)
		}
	}
	clear(f.reached)
	if f.reached, f.push = f.reached[:0], f.push[:0]; cap(f.push) > maxKeptPush {
		f.push = nil
	}
}

// maxKeptPush is small, since there may be a feed for each client.
const maxKeptPush = 1 << 10
