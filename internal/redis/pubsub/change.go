package pubsub

import (
	"bytes"
	"errors"
	"slices"

	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

var errNotSubscribed = errors.New("it refused a change of subscriptions")

// A change is a SUBSCRIBE, an UNSUBSCRIBE or one of their kin, in flight.
//
// It goes to the shards as soon as it is read, even if an earlier one is unanswered. Programs
// such as Celery do not wait for a confirmation, and count on being faster than this:
//
//	connection 1: UNSUBSCRIBE old, SUBSCRIBE new
//	connection 2:                                LPUSH jobs ...
//	a job worker:                                               BRPOP jobs, PUBLISH new
//
// Changes are confirmed in order, each when every shard has answered it. So the messages
// published before an UNSUBSCRIBE are delivered first.
type change struct {
	sub   *Subscriber
	call  *relay.Call
	kind  Kind
	adds  bool
	names []string
	ends  map[string]bool // the shard channels that it has told the shards to end

	waiting  int
	answers  []answer       // by the part that a link was given
	failure  *relay.Outcome // the first, or the first of a shard that is up
	refused  bool           // by a shard that is up
	messages []byte         // that followed it at some shard, and wait for its confirmation
}

// An answer is what one link has made of a change so far.
type answer struct {
	link    *relay.Link
	verdict verdict
}

type verdict uint8

const (
	unanswered verdict = iota
	accepted
	rejected
)

func (sub *Subscriber) newChange(call *relay.Call, kind Kind, names [][]byte, adds bool) *change {
	c := &change{sub: sub, call: call, kind: kind, adds: adds, waiting: 1}
	for _, arg := range names {
		c.names = append(c.names, string(arg))
	}
	call.Open()
	sub.feed.catchUp() // its other members may all be behind
	return c
}

// Subscribe does without shards that are down, which catch up when they return.
// Nothing can be published at those meanwhile.
func (sub *Subscriber) Subscribe(call *relay.Call, kind Kind, names [][]byte) {
	c, f := sub.newChange(call, kind, names, true), sub.feed
	for shard := 0; shard < len(f.links) && !sub.ended; shard++ {
		if _, failure := f.link(shard); failure != nil {
			c.noteFailure(f.shards[shard], failure.Reason, failure.Reply, true)
		}
	}
	f.chooseHomes()
	for i := 0; i < len(c.names) && !sub.ended; i++ {
		sub.expect(kind, c.names[i])
	}
	c.send()
}

// Unsubscribe with no names ends all of a kind.
func (sub *Subscriber) Unsubscribe(call *relay.Call, kind Kind, names [][]byte) {
	c := sub.newChange(call, kind, names, false)
	if kind == ShardChannel {
		c.ends = map[string]bool{}
	}
	if len(c.names) == 0 {
		c.names = slices.Sorted(slices.Values(sub.standing(kind)))
	}
	c.send()
}

func (c *change) verb() string {
	if c.adds {
		return c.kind.prefix() + "subscribe"
	}
	return c.kind.prefix() + "unsubscribe"
}

func (c *change) send() {
	c.sub.changes = append(c.sub.changes, c)
	c.sendOn(c.sub.feed.links, true)
	c.done()
}

// repeatChangesOn makes the confirmations wait for a new link too.
func (sub *Subscriber) repeatChangesOn(link *relay.Link) {
	for _, c := range slices.Clone(sub.changes) {
		if slices.Contains(sub.changes, c) { // a link that fails at once concludes some
			c.waiting++
			c.sendOn([]*relay.Link{link}, false)
			c.done()
		}
	}
}

// sendOn gives each name a command of its own, so that each command has one reply. A name that must
// stay at the shards gets a PING, which is answered after the messages that came before it.
func (c *change) sendOn(links []*relay.Link, areAll bool) {
	first := len(c.answers)
	for _, link := range links {
		if link != nil {
			c.answers = append(c.answers, answer{link: link})
		}
	}
	for _, name := range c.names {
		s := c.sub.names[c.kind][name]
		if s == nil {
			continue // there is nothing to remove
		}
		wire := shardlink.Ping
		if c.adds || areAll && len(s.audience.subscriptions) == 1 {
			wire, s.audience.mayBeAtShards = resp.Command(c.verb(), name), c.adds
			if c.ends != nil {
				c.ends[name] = true
			}
		}
		for part := first; part < len(c.answers); part++ {
			if link := c.answers[part].link; c.sub.feed.belongsAt(link.Shard(), c.kind, name) {
				c.waiting++
				link.Send(wire, c, c.call, part)
			}
		}
	}
}

func (c *change) isAnsweredOn(link *relay.Link) bool {
	return slices.ContainsFunc(c.answers, func(a answer) bool { return a.link == link && a.verdict != unanswered })
}

func (c *change) isAcceptedAt(shard *topology.Shard) bool {
	return slices.ContainsFunc(c.answers, func(a answer) bool { return a.link.Shard() == shard && a.verdict == accepted })
}

// Claims implements relay.Claimant.
func (c *change) Claims(frame []byte) bool {
	return c.ends[string(nameOf(frame))]
}

// Receive implements relay.Receiver.
func (c *change) Receive(_ *relay.Call, part int, reply []byte, failure *relay.Failure) {
	a := &c.answers[part]
	if reason, failed := shardlink.ErrorReason(reply, failure); failed {
		a.verdict = rejected
		c.noteFailure(a.link.Shard(), reason, reply, failure != nil)
	} else {
		a.verdict = max(a.verdict, accepted)
	}
	c.done()
}

func (c *change) noteFailure(shard *topology.Shard, reason metrics.Reason, reply []byte, isUnanswered bool) {
	// A Cluster's node that has just died has not been found down yet, and another can be the home.
	isUp := shard.Down() == nil && (!isUnanswered || shard.Cluster == nil || c.kind == ShardChannel)
	if c.failure == nil || isUp && !c.refused {
		c.failure, c.refused = &relay.Outcome{Reply: bytes.Clone(reply), Failed: true, Reason: reason}, isUp
	}
}

func (c *change) done() {
	if c.waiting--; c.waiting == 0 {
		c.sub.concludeChanges()
	}
}

// conclude answers the oldest change, which has left the queue.
func (c *change) conclude() {
	if c.adds && c.failure != nil && (c.refused || !slices.ContainsFunc(c.answers, func(a answer) bool { return a.verdict == accepted })) {
		for _, name := range c.names {
			c.sub.settle(c.kind, name, true, false)
		}
		c.call.End(*c.failure)
		return
	}
	for _, a := range c.answers {
		switch {
		case a.verdict != rejected || !slices.Contains(c.sub.feed.links, a.link):
		case c.adds: // a new link is given the names that stand
			a.link.Close(errNotSubscribed)
		default: // what it goes on sending is not delivered
			a.link.CloseOnRelease()
		}
	}
	s := c.sub.s
	out := s.Buffer()
	for _, name := range c.names {
		c.sub.settle(c.kind, name, c.adds, true)
		out = c.appendConfirmation(out, resp.AppendBulk(nil, name))
	}
	if len(c.names) == 0 {
		out = c.appendConfirmation(out, s.Version().AppendNull(nil))
	}
	c.call.Quiet = false // CLIENT REPLY does not silence confirmations
	s.Finish(c.call, out)
}

func (c *change) appendConfirmation(out []byte, name resp.Value) []byte {
	out = resp.AppendBulk(resp.AppendHeader(out, c.sub.s.Version().PushKind(), 3), c.verb())
	return resp.AppendInt(append(out, name...), int64(c.sub.confirmedCount(c.kind)))
}
