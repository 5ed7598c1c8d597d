package tracking

import (
	"bytes"
	"slices"
	"time"

	"github.com/ringproxy/ringproxy/internal/loop"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

// A Target is the client that another's invalidations go to. The zero value is none.
type Target struct {
	ID    int64
	Inbox *relay.Inbox
}

// A listener hears the invalidations of one tracked link, which cannot carry them itself in RESP2. The
// shard is told to redirect them there. Without its listener a link is closed.
type listener struct {
	t             *Tracker
	tracked, link *relay.Link
	pings         *loop.Timer
}

const pingEvery = time.Second

var commandClientID = resp.Command("CLIENT", "ID")

// Listen gives a link a listener, and gives the receiver the shard's id for that.
func (t *Tracker) Listen(tracked *relay.Link, to relay.Receiver, call *relay.Call, part int) {
	l := t.listeners[tracked]
	if l == nil {
		l = &listener{t: t, tracked: tracked}
		var failure *relay.Failure
		if l.link, failure = t.client.Worker().Lease(tracked.Shard(), shardlink.Mode(0, resp.V3), l); failure != nil {
			to.Receive(call, part, failure.Reply, failure)
			return
		}
		l.link.CloseOnRelease()
		l.pings, t.listeners[tracked] = t.client.Worker().Loop.NewTimer(l.keepAlive), l
		l.pings.Set(pingEvery)
	}
	shardlink.CompareServers(tracked, l.link, func(areApart bool) {
		if l.link.Send(commandClientID, to, call, part); areApart {
			tracked.Close(errListenerApart)
		}
	})
}

// redirected makes a new link's steps wait for the id of its listener, and with them its requests.
func (t *Tracker) redirected(link *relay.Link, commands [][]string) (steps []relay.Step) {
	id := ""
	for _, words := range commands {
		step := shardlink.MustSucceed(words...)
		step.Request, step.Late = nil, func() []byte {
			if id == "" {
				return nil
			}
			return resp.Command(append(slices.Clip(words), "REDIRECT", id)...)
		}
		steps = append(steps, step)
	}
	t.Listen(link, shardlink.OnReply(func(reply resp.Value, _ *relay.Failure) {
		if reply.IsError() {
			t.Abandon(link)
		} else {
			id = reply.String()
			link.Continue()
		}
	}), nil, 0)
	return steps
}

// keepAlive keeps a shard that closes idle connections from closing the listener.
func (l *listener) keepAlive() {
	l.pings.Set(pingEvery)
	l.link.Send(shardlink.Ping, shardlink.OnReply(func(resp.Value, *relay.Failure) {}), nil, 0)
}

func (t *Tracker) dropListener(tracked *relay.Link) {
	if l := t.listeners[tracked]; l != nil {
		delete(t.listeners, tracked)
		l.pings.Stop()
		l.link.Release()
	}
}

// Pushed implements relay.Holder.
func (l *listener) Pushed(_ *relay.Link, frame []byte) { l.t.holder.Pushed(nil, frame) }

// Lost implements relay.Holder.
func (l *listener) Lost(*relay.Link, error) {
	delete(l.t.listeners, l.tracked)
	l.pings.Stop()
	l.t.Abandon(l.tracked)
}

// Abandon closes a link whose reads nobody would invalidate.
func (*Tracker) Abandon(link *relay.Link) { link.Close(errNoListener) }

// Pass gives an invalidation to the client or to its target.
func (t *Tracker) Pass(frame []byte, version resp.Version) {
	if t.target.Inbox != nil {
		if t.target.Inbox.Put(bytes.Clone(frame)) {
			return
		}
		t.hasLostTarget = true
		frame = resp.AppendInt(resp.AppendBulk(resp.AppendHeader(nil, '>', 2), "tracking-redir-broken"), t.target.ID)
	}
	if version == resp.V3 {
		t.client.Push(frame)
	}
}

// HasLostTarget reports whether an invalidation has found the target gone. The tracker may be nil.
func (t *Tracker) HasLostTarget() bool { return t != nil && t.hasLostTarget }

// AsMessage turns an invalidation into what a RESP2 subscriber gets.
func AsMessage(push resp.Value) []byte {
	message := resp.AppendBulk(resp.AppendBulk(resp.AppendArray(nil, 3), "message"), "__redis__:invalidate")
	if push.At(1).IsNull() {
		return resp.V2.AppendNull(message)
	}
	return append(message, push.At(1)...)
}
