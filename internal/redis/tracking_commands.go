package redis

import (
	"errors"
	"slices"

	"github.com/ringproxy/ringproxy/internal/redis/command"
	"github.com/ringproxy/ringproxy/internal/redis/sender"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/redis/tracking"
	"github.com/ringproxy/ringproxy/internal/resp"
)

func (r *request) clientTracking() {
	switch options, err := tracking.ParseOptions(r.args[3:]); {
	case errors.Is(err, tracking.ErrRedirect):
		r.refuseBecause(err.Error())
	case err != nil:
		r.reject(errSyntax)
	case resp.Is(r.args[2], "off"):
		r.sender.StopTracking()
		r.ok()
	case !resp.Is(r.args[2], "on"):
		r.reject(errSyntax)
	case r.sender.Version() != resp.V3:
		r.refuseBecause("it needs RESP3; send HELLO 3 first")
	case !r.w.server.Version.AtLeast(7, 0):
		// Redis 6 can put an invalidation in the middle of another reply.
		r.refuseBecause("it needs Redis 7 on every shard")
	default:
		r.startTracking(options)
	}
}

func (r *request) startTracking(options tracking.Options) {
	t := r.sender.StartTracking()
	t.SetAsking(true)
	r.call.Exclusive()
	f := r.sender.FanOut(r.call, func(f *sender.Fanout) {
		t.SetAsking(false)
		refusal := slices.IndexFunc(f.Parts, func(p sender.Part) bool { return p.Failure == nil && p.Reply.IsError() })
		agreed := slices.ContainsFunc(f.Parts, func(p sender.Part) bool { return !p.HasFailed() })
		if agreed && refusal < 0 {
			t.Adopt(options)
			f.Call.Finish(shardlink.OK)
			return
		}
		if agreed && t.IsOn() {
			t.InvalidateAll()
		}
		if agreed || !t.IsOn() {
			f.Sender.StopTracking()
		}
		bad := f.Parts[max(refusal, 0)]
		shardlink.PassError(f.Call, bad.Reply, bad.Failure)
	})
	f.Lenient = true
	for shard := range r.client.Layout.Shards {
		link, failure := t.Link(shard)
		f.SendOn(shard, link, failure, r.wire)
	}
	f.Done()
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
