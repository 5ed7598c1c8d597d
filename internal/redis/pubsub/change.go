package pubsub

import (
	"bytes"
	"errors"
	"maps"
	"slices"

	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

var errNotSubscribed = errors.New("it refused a change of subscriptions")

// CanPipeline reports whether a change that gives names can go out behind those in flight. It
// cannot if it needs a new link, which could be told only the names that stand. The subscriber may be nil.
func (sub *Subscriber) CanPipeline() bool {
	if !sub.IsChanging() {
		return false
	}
	for shard, link := range sub.links {
		if link == nil && sub.shards[shard].Down() == nil {
			return false
		}
	}
	return true
}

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

	waiting  int
	answers  []answer       // by shard
	failure  *relay.Outcome // the first, or the first of a shard that is up
	refused  bool           // by a shard that is up
	messages []byte         // that followed it at some shard, and wait for its confirmation
}

// An answer is what one shard has made of a change so far.
type answer uint8

const (
	unanswered answer = iota
	accepted
	rejected
)

func (sub *Subscriber) newChange(call *relay.Call, kind Kind, names [][]byte, adds bool) *change {
	c := &change{sub: sub, call: call, kind: kind, adds: adds, waiting: 1, answers: make([]answer, len(sub.links))}
	for _, arg := range names {
		c.names = append(c.names, string(arg))
	}
	call.Open()
	sub.changes = append(sub.changes, c)
	return c
}

// Subscribe does without shards that are down, which catch up when they return.
// Nothing can be published at those meanwhile.
func (sub *Subscriber) Subscribe(call *relay.Call, kind Kind, names [][]byte) {
	c := sub.newChange(call, kind, names, true)
	if len(c.sub.changes) == 1 { // one that follows others takes no new link
		for shard := range c.sub.links {
			if _, failure := c.sub.link(shard); failure != nil {
				c.note(shard, failure.Reply, failure)
			}
		}
		sub.chooseHomes()
	}
	c.send()
}

// Unsubscribe with no names ends all of a kind.
func (sub *Subscriber) Unsubscribe(call *relay.Call, kind Kind, names [][]byte) {
	c := sub.newChange(call, kind, names, false)
	if len(c.names) == 0 {
		c.names = slices.Sorted(maps.Keys(c.sub.names[kind]))
	}
	c.send()
}

func (c *change) verb() string {
	if c.adds {
		return c.kind.prefix() + "subscribe"
	}
	return c.kind.prefix() + "unsubscribe"
}

// send gives each name a command of its own, so that each command has one reply.
func (c *change) send() {
	// The changes include this one, so a subscription skips no name.
	mayAdd := slices.ContainsFunc(c.sub.changes, func(other *change) bool { return other.adds && other.kind == c.kind })
	for _, name := range c.names {
		if _, stands := c.sub.names[c.kind][name]; !stands && !mayAdd {
			continue // there is nothing to remove
		}
		wire := resp.Command(c.verb(), name)
		for shard, link := range c.sub.links {
			if link != nil && belongsAt(c.sub.s.Client.Layout, link.Shard(), c.kind, name) {
				c.waiting++
				link.Send(wire, c, c.call, shard)
			}
		}
	}
	c.done()
}

// Receive implements relay.Receiver.
func (c *change) Receive(_ *relay.Call, shard int, reply []byte, failure *relay.Failure) {
	c.note(shard, reply, failure)
	c.done()
}

func (c *change) note(shard int, reply resp.Value, failure *relay.Failure) {
	reason, failed := shardlink.ErrorReason(reply, failure)
	if !failed {
		c.answers[shard] = max(c.answers[shard], accepted)
		return
	}
	c.answers[shard] = rejected
	// A Cluster's node that has just died has not been found down yet, and another can be the home.
	isUp := c.sub.shards[shard].Down() == nil && (failure == nil || c.sub.shards[shard].Cluster == nil || c.kind == ShardChannel)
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
	if c.adds && c.failure != nil && (c.refused || !slices.Contains(c.answers, accepted)) {
		c.undo()
		c.call.End(*c.failure)
		return
	}
	for shard, link := range c.sub.links {
		switch {
		case link == nil || c.answers[shard] != rejected:
		case c.adds: // a new link is given the names that stand
			link.Close(errNotSubscribed)
		default: // what it goes on sending is not delivered
			link.CloseOnRelease()
		}
	}
	s := c.sub.s
	out := s.Buffer()
	for _, name := range c.names {
		c.sub.set(c.kind, name, c.adds)
		out = c.appendConfirmation(out, resp.AppendBulk(nil, name))
	}
	if len(c.names) == 0 {
		out = c.appendConfirmation(out, s.Version().AppendNull(nil))
	}
	c.call.Quiet = false // CLIENT REPLY does not silence confirmations
	s.Finish(c.call, out)
}

// undo leaves alone the names that stand, and those that a later change is adding.
func (c *change) undo() {
	coming := map[string]bool{}
	for _, later := range c.sub.changes {
		for i := 0; later.adds && later.kind == c.kind && i < len(later.names); i++ {
			coming[later.names[i]] = true
		}
	}
	for _, name := range c.names {
		if _, stands := c.sub.names[c.kind][name]; stands || coming[name] {
			continue
		}
		for _, link := range c.sub.links {
			if link != nil && belongsAt(c.sub.s.Client.Layout, link.Shard(), c.kind, name) {
				link.Verify(shardlink.IfRefused(resp.Command(c.kind.prefix()+"unsubscribe", name), link.CloseOnRelease))
			}
		}
	}
}

func (c *change) appendConfirmation(out []byte, name resp.Value) []byte {
	out = resp.AppendBulk(resp.AppendHeader(out, c.sub.s.Version().PushKind(), 3), c.verb())
	return resp.AppendInt(append(out, name...), int64(c.sub.confirmedCount(c.kind)))
}
