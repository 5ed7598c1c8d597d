package redis

import (
	"slices"

	"github.com/ringproxy/ringproxy/internal/abilities"
	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/redis/command"
	"github.com/ringproxy/ringproxy/internal/redis/sender"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/redis/tracking"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

func (r *request) clientTracking() {
	options, problem := tracking.ParseOptions(r.args[3:])
	switch refusal := r.sender.Refusal(r.sender.AllShards(), abilities.Hello); {
	case problem != "":
		r.reject(problem)
	case resp.Is(r.args[2], "off"):
		r.sender.StopTracking()
		r.ok()
	case !resp.Is(r.args[2], "on"):
		r.reject(errSyntax)
	case options.HasTarget && refusal != "":
		r.refuseBecause("REDIRECT needs every shard to take HELLO 3")
	case options.HasTarget:
		r.findTarget(options)
	case !r.w.server.Version.AtLeast(7, 0):
		// Redis 6 can put an invalidation in the middle of another reply.
		r.refuseBecause("without REDIRECT it needs Redis 7 on every shard")
	default:
		r.call.Exclusive()
		r.startTracking(r.call, options)
	}
}

func (r *request) findTarget(options tracking.Options) {
	self, call, id := r.session, r.call, options.Target.ID
	user, isConfined := r.user, r.sender.Rights != nil
	isTarget := func(s *session) bool {
		return s.client.ID == id && !s.client.Untrusted && !s.leaving && (s.user == user || !isConfined && s.sender.Rights == nil)
	}
	r.visitSessions([]filter{isTarget}, func(s *session) { options.Target.Inbox, s.isTarget = s.openInbox(), true }, func() {
		if options.Target.Inbox == nil || self.isClosed {
			shardlink.Fail(call, metrics.BadRequest, "ERR The client ID you want redirect to does not exist")
		} else {
			self.startTracking(call, options)
		}
	})
}

// startTracking first asks for the ids of the listeners, if there is a target.
func (s *session) startTracking(call *relay.Call, options tracking.Options) {
	t := s.sender.StartTracking()
	t.SetAsking(true)
	links := make([]*relay.Link, len(s.client.Layout.Shards))
	ids := s.sender.FanOut(call, func(ids *sender.Fanout) {
		f := s.sender.FanOut(call, func(f *sender.Fanout) { s.settleTracking(t, f, options) })
		f.Lenient = true
		for shard, id := range ids.Parts {
			switch {
			case s.isClosed: // and its links have been released
				f.Receive(call, f.AddPart(shard), shardlink.OK, nil)
			case id.HasFailed():
				f.Receive(call, f.AddPart(shard), id.Reply, id.Failure)
			case options.HasTarget:
				f.SendOn(shard, links[shard], nil, options.Command("REDIRECT", id.Reply.String()))
			default:
				f.SendOn(shard, links[shard], nil, options.Command())
			}
		}
		f.Done()
	})
	ids.Lenient = true
	for shard := range links {
		link, failure := t.Link(shard)
		switch links[shard] = link; {
		case failure != nil:
			ids.Receive(call, ids.AddPart(shard), failure.Reply, failure)
		case options.HasTarget:
			t.Listen(link, ids, call, ids.AddPart(shard))
		default:
			ids.AddPart(shard)
			ids.Done()
		}
	}
	ids.Done()
}

func (s *session) settleTracking(t *tracking.Tracker, f *sender.Fanout, options tracking.Options) {
	t.SetAsking(false)
	refusal := slices.IndexFunc(f.Parts, func(p sender.Part) bool { return p.Failure == nil && p.Reply.IsError() })
	agreed := slices.ContainsFunc(f.Parts, func(p sender.Part) bool { return !p.HasFailed() })
	if agreed && refusal < 0 {
		t.Adopt(options)
		for _, p := range f.Parts {
			if link := s.client.Leased(p.Shard); p.HasFailed() && t.Uses(link) {
				t.Abandon(link)
			}
		}
		f.Call.Finish(shardlink.OK)
		return
	}
	if agreed && t.IsOn() {
		t.InvalidateAll()
	}
	if agreed || !t.IsOn() {
		s.sender.StopTracking()
	}
	bad := f.Parts[max(refusal, 0)]
	shardlink.PassError(f.Call, bad.Reply, bad.Failure)
}

func (r *request) clientCaching() {
	if problem := r.sender.Tracker().SetCaching(r.args[2]); problem != "" {
		r.reject(problem)
	} else {
		r.ok()
	}
}

// cachingOutlasts reports whether CLIENT CACHING still holds after a command. As on Redis, it
// lasts through other CLIENT commands and a whole transaction.
func (s *session) cachingOutlasts(cmd, parent *command.Command) bool {
	name := ""
	if cmd != nil {
		name = cmd.Name
	}
	return name == "multi" || s.tx != nil && name != "exec" && name != "discard" || parent != nil && parent.Name == "client"
}

func (r *request) clientGetRedirect() {
	r.reply(resp.AppendInt(r.sender.Buffer(), r.sender.Tracker().Redirection()))
}

func (r *request) clientTrackingInfo() {
	r.reply(r.sender.Tracker().AppendInfo(r.sender.Buffer(), r.sender.Version()))
}
