package redis

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ringproxy/ringproxy/internal/abilities"
	"github.com/ringproxy/ringproxy/internal/backend/socket"
	"github.com/ringproxy/ringproxy/internal/redis/handshake"
	"github.com/ringproxy/ringproxy/internal/resp"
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
	c.tryCommands(ctx, commands, &facts)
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

// tryCommands queues them in a transaction that it never runs, since a server refuses them already then.
// Only SELECT and an empty transaction are run.
func (c shardConn) tryCommands(ctx context.Context, commands []string, facts *abilities.Facts) {
	facts.Denied = map[string]abilities.Denial{}
	try := func(words string) resp.Value {
		reply, _ := c.ask(ctx, strings.Fields(words)...)
		if denial := denialIn(reply); denial != 0 {
			facts.Denied[words] = denial
		}
		return reply
	}
	isSelect := func(words string) bool { return strings.HasPrefix(words, "SELECT ") }
	if i := slices.IndexFunc(commands, isSelect); i >= 0 {
		try(commands[i])
	}
	// A server that lacks EXEC is still in the first transaction.
	if try("MULTI").String() != "OK" || !handshake.IsUnknown(try("EXEC")) && try("MULTI").String() != "OK" {
		return
	}
	for _, words := range slices.DeleteFunc(slices.Clone(commands), isSelect) {
		switch reply := try(words); {
		case len(reply) == 0:
			return
		case reply.HasCode("OOM") || reply.HasCode("MISCONF") || reply.HasCode("NOREPLICAS"):
			facts.RefusesWrites = reply.String()
		case !reply.IsError() && reply.String() != "QUEUED": // it has run this one, and would run the writes
			facts.Denied["MULTI"] = abilities.Lacking
			return
		}
	}
	if slices.Contains(slices.Collect(maps.Values(facts.Denied)), abilities.KeyDenied) && try("DISCARD").String() == "OK" {
		facts.HasNoKeys = c.hasNoKeys(ctx)
	}
}

func denialIn(reply resp.Value) abilities.Denial {
	switch text := reply.String(); {
	case reply.HasCode("NOPERM") && strings.Contains(text, " to access "):
		return abilities.KeyDenied
	case reply.HasCode("NOPERM") || reply.HasCode("EXECABORT") && strings.Contains(text, "NOPERM"):
		return abilities.CommandDenied
	case handshake.IsUnknown(reply) || reply.HasCode("ERR unknown subcommand"):
		return abilities.Lacking
	case reply.HasCode("ERR DB index"):
		return abilities.NoSuchDatabase
	}
	return 0
}

// hasNoKeys is false if the server will not say.
func (c shardConn) hasNoKeys(ctx context.Context) bool {
	name, _ := c.ask(ctx, "ACL", "WHOAMI")
	user, _ := c.ask(ctx, "ACL", "GETUSER", name.String())
	isEmpty := func(v resp.Value) bool { return string(v) == "$0\r\n\r\n" || string(v) == "*0\r\n" }
	return isEmpty(user.Get("keys")) && (user.Get("selectors") == nil || isEmpty(user.Get("selectors")))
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
