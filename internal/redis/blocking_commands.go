package redis

import (
	"github.com/ringproxy/ringproxy/internal/redis/blocking"
	"github.com/ringproxy/ringproxy/internal/redis/command"
	"github.com/ringproxy/ringproxy/internal/redis/sender"
	"github.com/ringproxy/ringproxy/internal/resp"
)

// block runs a blocking command whose keys share a shard, at that shard.
func (r *request) block() {
	dest, ok := r.owner()
	switch {
	case !ok:
	case r.sender.IsPlanning():
		r.sendTo(dest)
	default:
		blocking.AtShard(r.blocking(), r.w.keys, dest.Place)
	}
}

func (r *request) blocking() blocking.Request {
	return blocking.Request{Request: r.keep(), Call: r.call, Sender: &r.sender, Session: r.session}
}

func hasBlockOption(args [][]byte) bool {
	_, timeout := command.StreamOptions(args)
	return timeout > 0
}

func (r *request) readStreams() {
	if hasBlockOption(r.args) {
		r.block()
	} else {
		r.forward()
	}
}

func (r *request) awaitReplicas() {
	merge, shards := command.Lowest, r.sender.DatabaseShards()
	if r.cmd.Name == "waitaof" {
		merge = command.LowestOfEach
	}
	switch {
	case r.sender.IsPlanning():
		r.ask(shards, merge)
	case r.sender.CanReach(shards, r.call) && r.hasKeptItsServers(shards):
		blocking.ForReplicas(r.blocking(), merge)
	}
}

// hasKeptItsServers answers a WAIT if a shard has restarted or failed over since the client's last.
// The new server's replicas would vouch for writes that it may never have had.
func (r *request) hasKeptItsServers(shards sender.Shards) bool {
	now := r.w.Loop.Now()
	since := now - max(r.waitedAt, r.client.Since)
	r.waitedAt = now
	for _, shard := range r.client.Layout.Shards[shards.First:shards.End] {
		if shard.SameServerFor() < since {
			blocking.FailForNewServer(r.call, shard)
			return false
		}
	}
	return true
}

// SetWait implements blocking.Session.
func (s *session) SetWait(w *blocking.Wait) { s.wait = w }

// Leaving implements blocking.Session.
func (s *session) Leaving() (isLeaving, hasHungUp bool) { return s.leaving, s.hungUp }

func (r *request) clientUnblock() {
	how := blocking.AsTimeout
	id, ok := resp.ParseInt(r.args[2])
	switch {
	case len(r.args) > 4:
		r.reject("ERR unknown subcommand or wrong number of arguments for " + resp.Quote(r.args[1], maxQuoted) + ". Try CLIENT HELP.")
		return
	case len(r.args) == 4 && resp.Is(r.args[3], string(blocking.AsError)):
		how = blocking.AsError
	case len(r.args) == 4 && !resp.Is(r.args[3], string(blocking.AsTimeout)):
		r.reject("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR")
		return
	}
	if !ok {
		r.reject(errNotInteger)
		return
	}
	call, unblocked := r.call, int64(0)
	isTarget := func(s *session) bool { return s.client.ID == id && s.wait.IsBlocked() && !s.wait.IsEnding() }
	r.visitSessions([]filter{isTarget}, func(s *session) {
		unblocked++
		s.wait.Interrupt(how)
	}, func() { call.Finish(resp.AppendInt(nil, unblocked)) })
}
