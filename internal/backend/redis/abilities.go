package redis

import (
	"context"
	"errors"
	"io"
	"maps"
	"math"
	"slices"
	"sort"
	"strconv"
	"strings"
	"time"

	"github.com/ringproxy/ringproxy/internal/abilities"
	"github.com/ringproxy/ringproxy/internal/keyspec"
	"github.com/ringproxy/ringproxy/internal/redis/handshake"
	"github.com/ringproxy/ringproxy/internal/resp"
)

const (
	// hangUpMemory is how long a command is not tried again after a server has hung up on it.
	hangUpMemory = 5 * time.Minute
	// usualDatabases is how many a server has by default, and maxDatabases the most that are searched for.
	usualDatabases, maxDatabases = 16, 1 << 16
)

var (
	errClusterNode = errors.New("it is a Redis Cluster node; give it under cluster, in place of shards")
	replyHungUp    = resp.Value(resp.AppendError(nil, "ERR unknown command; the shard closes the connection on it"))
)

// lessons are what a probe has learnt.
type lessons struct {
	has               abilities.Shard
	hangUps           map[string]time.Time // by the first word of the command
	commandCount      int64
	searchedDatabases bool
}

// learn tries each of the proxy's own commands in a harmless form. On a server that takes them all
// it causes no error, and leaves nothing behind.
func (p *probe) learn(ctx context.Context) error {
	p.has.Refusals = maps.Clone(p.has.Refusals) // the workers are reading the old one
	if p.has.Refusals == nil {
		p.has.Refusals = map[abilities.Command]string{}
	}
	maps.DeleteFunc(p.hangUps, func(_ string, at time.Time) bool { return time.Since(at) > hangUpMemory })
	for _, step := range []func(context.Context) error{
		p.learnServer, p.learnSettings, p.learnDatabases, p.learnCommands, p.learnMulti, p.learnClient, p.learnRest, p.introduce,
	} {
		if err := step(ctx); err != nil {
			return err
		}
	}
	p.has.HangsUp = len(p.hangUps) > 0
	if p.shard.SetAbilities(p.has); !p.shard.IsReplica() {
		p.learner.Learn(p.shard.Name, p.has)
	}
	return nil
}

// try returns a command's reply. A server that hangs up on the command twice, and answers PING after
// each time, is taken to lack it.
func (p *probe) try(ctx context.Context, words ...string) (resp.Value, error) {
	if _, hangsUp := p.hangUps[words[0]]; hangsUp {
		return replyHungUp, nil
	}
	for range 2 {
		reply, err := p.conn.ask(ctx, words...)
		if !errors.Is(err, io.EOF) {
			return reply, err
		}
		if err := p.reconnect(ctx); err != nil {
			return nil, err
		}
	}
	if p.hangUps == nil {
		p.hangUps = map[string]time.Time{}
	}
	p.hangUps[words[0]] = time.Now()
	return replyHungUp, nil
}

// tryFor is try that notes whether the server takes a command.
func (p *probe) tryFor(ctx context.Context, c abilities.Command, words ...string) (resp.Value, error) {
	reply, err := p.try(ctx, words...)
	if err == nil {
		p.note(c, reply)
	}
	return reply, err
}

// note keeps what it knew if the reply says nothing about the command.
func (p *probe) note(c abilities.Command, reply resp.Value) {
	switch {
	case !reply.IsError() || isFull(reply):
		delete(p.has.Refusals, c)
	case !isPassing(reply):
		p.has.Refusals[c] = reply.String()
	}
}

// introduce lets a proxy that is about to move keys see this one.
func (p *probe) introduce(ctx context.Context) error {
	if p.shard.IsReplica() {
		return nil
	}
	reply, err := p.try(ctx, "CLIENT", "SETNAME", p.name)
	if reply.IsError() && !p.has.Lacks(abilities.Hello) {
		_, err = p.try(ctx, "HELLO", "2", "SETNAME", p.name)
	}
	return err
}

func (p *probe) learnServer(ctx context.Context) error {
	hello, err := p.tryFor(ctx, abilities.Hello, "HELLO", "2")
	if err != nil {
		return err
	}
	reply, err := p.tryFor(ctx, abilities.Info, "INFO", "server")
	if err != nil {
		return err
	}
	field := func(name string) string { return handshake.InfoField("\n"+reply.String(), name) }
	if slices.Contains([]string{field("redis_mode"), field("server_mode"), hello.Get("mode").String()}, "cluster") && p.shard.Cluster == nil {
		return errClusterNode
	}
	text := field("redis_version")
	if reply.IsError() && hello.Get("server").String() == "valkey" {
		text = "7.2.4" // what its INFO gives in place of its own
	} else if reply.IsError() {
		text = hello.Get("version").String()
	}
	if version, ok := abilities.ParseVersion(text); ok {
		p.has.Version = version
	}
	if handshake.IsPassing(reply) {
		return nil
	}
	return p.claim(field("run_id"))
}

func (p *probe) learnSettings(ctx context.Context) error {
	var settings [3]int
	for i, name := range []string{"databases", "proto-max-bulk-len", "client-query-buffer-limit"} {
		reply, err := p.tryFor(ctx, abilities.ConfigGet, "CONFIG", "GET", name)
		n, ok := reply.Get(name).Int()
		if !ok {
			return err
		}
		settings[i] = int(min(max(n, 0), math.MaxInt32))
	}
	// The query buffer must hold an argument and the line end after it.
	p.has.Databases, p.has.MaxBulk, p.searchedDatabases = settings[0], abilities.Lowest(settings[1], max(0, settings[2]-2)), true
	return nil
}

// learnDatabases counts them by SELECT if the settings have not told.
func (p *probe) learnDatabases(ctx context.Context) (err error) {
	if p.shard.Cluster != nil {
		p.has.Databases = 1
		return nil
	}
	var reply resp.Value
	refuses := func(db int) bool {
		if err == nil {
			reply, err = p.try(ctx, "SELECT", strconv.Itoa(db))
		}
		return reply.IsError()
	}
	// An ACL can permit only some of them.
	permitted := 0
	for permitted < usualDatabases && refuses(permitted) && reply.HasCode("NOPERM") {
		permitted++
	}
	if err != nil {
		return err
	}
	if p.note(abilities.Select, reply); permitted > 0 || reply.IsError() || p.searchedDatabases {
		return nil
	}
	isSure := true
	isBeyond := func(db int) bool {
		isSure = isSure && (!refuses(db) || reply.HasCode("ERR DB index"))
		return reply.IsError()
	}
	count := usualDatabases
	if isBeyond(count-1) || !isBeyond(count) {
		count = sort.Search(maxDatabases, isBeyond)
	}
	if p.searchedDatabases = true; err == nil && isSure && count < maxDatabases {
		p.has.Databases = count
	}
	return err
}

func (p *probe) learnCommands(ctx context.Context) error {
	if p.shard.IsReplica() {
		return nil
	}
	reply, err := p.try(ctx, "COMMAND", "COUNT")
	count, ok := reply.Int()
	if err != nil || ok && count == p.commandCount {
		return err
	}
	if ok {
		reply, err = p.try(ctx, "COMMAND")
	}
	if err != nil {
		return err
	}
	if p.note(abilities.Commands, reply); reply.IsError() {
		return nil
	}
	p.commandCount = count
	p.has.Commands = keyspec.ParseNew(reply)
	return nil
}

// learnMulti also tries SCRIPT LOAD, in a transaction that it discards so as to load nothing.
func (p *probe) learnMulti(ctx context.Context) error {
	opened, err := p.tryFor(ctx, abilities.Multi, "MULTI")
	if err != nil {
		return err
	}
	if opened.IsError() {
		_, err := p.tryFor(ctx, abilities.ScriptLoad, "SCRIPT", "LOAD", "return")
		return err
	}
	// A server without DISCARD is left in the transaction, which EXEC then runs or aborts.
	replies, err := p.conn.exchange(ctx, command("SCRIPT", "LOAD", "return").add("DISCARD").add("MULTI").add("EXEC"))
	if err != nil {
		return err
	}
	p.note(abilities.ScriptLoad, replies[0])
	switch exec := replies[3]; {
	case exec.IsError() && !exec.HasCode("EXECABORT"):
		p.note(abilities.Exec, exec)
		return p.reconnect(ctx)
	case !exec.IsError() || strings.Contains(exec.String(), "NOPERM"):
		p.note(abilities.Exec, exec)
	}
	return nil
}

func (p *probe) learnClient(ctx context.Context) error {
	id, err := p.try(ctx, "CLIENT", "ID")
	if id.IsError() {
		p.note(abilities.Unblock, id)
	} else if err == nil {
		_, err = p.tryFor(ctx, abilities.Unblock, "CLIENT", "UNBLOCK", id.String())
	}
	if err != nil {
		return err
	}
	if p.has.Version.IsBefore(7, 2) {
		p.has.Refusals[abilities.NoTouch] = "ERR unknown subcommand 'NO-TOUCH'. Try CLIENT HELP."
		return nil
	}
	_, err = p.tryFor(ctx, abilities.NoTouch, "CLIENT", "NO-TOUCH", "OFF")
	return err
}

func (p *probe) learnRest(ctx context.Context) error {
	_, err := p.tryFor(ctx, abilities.Echo, "ECHO", "probe")
	if err == nil {
		_, err = p.tryFor(ctx, abilities.Role, "ROLE")
	}
	if err == nil && p.has.Lacks(abilities.Info) {
		_, err = p.tryFor(ctx, abilities.CommandInfo, handshake.ListInHashOrder...)
	}
	return err
}
