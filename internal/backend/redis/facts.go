package redis

import (
	"context"
	"log/slog"
	"strconv"
	"strings"
	"time"

	"github.com/ringproxy/ringproxy/internal/abilities"
	"github.com/ringproxy/ringproxy/internal/backend/socket"
	"github.com/ringproxy/ringproxy/internal/redis/handshake"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// Examine implements backend.Examiner. A server that hangs up on a question, as twemproxy does, has told what it can.
func (Backend) Examine(ctx context.Context, shard *topology.Shard, timeout time.Duration, commands []string) (facts abilities.Facts, err error) {
	nc, err := socket.ConnectForProbe(ctx, shard, timeout)
	if err != nil {
		return facts, err
	}
	c, err := logIn(ctx, nc, shard.Target(), timeout)
	if err != nil {
		return facts, err
	}
	defer c.Close()
	reply, err := c.ask(ctx, "PING")
	if err == nil {
		err = handshake.Check("PING", reply)
	}
	if err != nil {
		return facts, err
	}
	if handshake.IsPassing(reply) {
		facts.Passing = reply.String()
	}
	c.readFacts(ctx, &facts)
	facts.Denied = c.tryUnrun(ctx, commands)
	return facts, nil
}

func (c shardConn) readFacts(ctx context.Context, facts *abilities.Facts) {
	reply, _ := c.ask(ctx, "INFO")
	info := reply.String()
	field := func(name string) string { return handshake.InfoField(info, name) }
	setting := func(name string) (string, bool) {
		reply, _ := c.ask(ctx, "CONFIG", "GET", name)
		return reply.At(1).String(), reply.At(1) != nil
	}
	facts.Identity, facts.Version, facts.Eviction = field("run_id"), field("redis_version"), field("maxmemory_policy")
	facts.IsReplica, facts.IsClusterNode = field("role") == "slave", field("cluster_enabled") == "1"
	if version := field("valkey_version"); version != "" {
		facts.Version = "Valkey " + version
	}
	if field("role") == "" {
		role, _ := c.ask(ctx, "ROLE")
		facts.IsReplica = role.At(0).String() == "slave"
	}
	limit := field("maxclients")
	if limit == "" {
		limit, _ = setting("maxclients")
	}
	facts.Clients, _ = strconv.Atoi(field("connected_clients"))
	facts.MaxClients, _ = strconv.Atoi(limit)
	switch save, isKnown := setting("save"); {
	case field("aof_enabled") == "1":
		facts.Persistence = "an append-only file"
	case save != "":
		facts.Persistence = "snapshots"
	case isKnown:
		facts.Persistence = "none"
	}
}

// tryUnrun queues commands in a transaction that it never runs, since a server refuses them already then.
func (c shardConn) tryUnrun(ctx context.Context, commands []string) map[string]string {
	denied := map[string]string{}
	for i, words := range append([]string{"MULTI"}, commands...) {
		reply, err := c.ask(ctx, strings.Fields(words)...)
		if reply.HasCode("NOPERM") || handshake.IsUnknown(reply) || reply.HasCode("ERR unknown subcommand") {
			denied[words], _, _ = strings.Cut(reply.String(), " ")
		}
		if err != nil || i == 0 && reply.String() != "OK" {
			break
		}
	}
	return denied
}

// AskSentinels implements backend.Examiner.
func (Backend) AskSentinels(ctx context.Context, layout *topology.Layout) (views []abilities.SentinelView) {
	f := newFollower(layout, slog.New(slog.DiscardHandler), nil)
	if f == nil {
		return nil
	}
	defer f.close()
	for _, s := range f.sentinels {
		view := abilities.SentinelView{Addr: s.target.Address, Masters: map[string]string{}}
		for shard, state := range f.consult(ctx, s) {
			view.Masters[shard.Name] = state.master
		}
		view.Err = s.failure
		views = append(views, view)
	}
	return views
}
