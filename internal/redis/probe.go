package redis

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/ringproxy/ringproxy/internal/keyspec"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// studyEvery is how many probes pass between looks at a shard's settings and
// commands. A new connection always looks.
const studyEvery = 10

var (
	errLoginRefused = errors.New("it refused the proxy's login; check its user and password")
	errClusterNode  = errors.New("it is a Redis Cluster node; shards must be standalone servers")
)

// A probe checks one shard over a connection of its own, and learns its facts.
type probe struct {
	service *Service
	shard   *topology.Shard

	*control     // nil while it is not connected
	runID        string
	untilStudy   int
	commandCount int64
	facts        shardFacts
}

// NewProbe returns the probe for one of the pool's shards.
func (s *Service) NewProbe(shard *topology.Shard) topology.Probe {
	return &probe{service: s, shard: shard}
}

func (p *probe) Check(ctx context.Context) error {
	if p.control != nil && p.address == p.shard.Target().Address && p.ping(ctx) == nil {
		return nil
	}
	// Losing an old connection says nothing about the shard.
	p.disconnect()
	err := p.connect(ctx)
	if err == nil {
		err = p.ping(ctx)
	}
	if err != nil {
		p.disconnect()
	}
	return err
}

func (p *probe) Close() {
	p.disconnect()
	p.service.forget(p.shard.Name)
}

func (p *probe) disconnect() {
	p.close()
	p.control = nil
	p.service.servers.CompareAndDelete(p.runID, p)
}

func (p *probe) connect(ctx context.Context) error {
	target := p.shard.Target()
	conn, err := p.shard.DialForProbe(ctx)
	if err == nil {
		p.control, p.untilStudy, p.commandCount = newControl(conn, target), 0, 0
	}
	return err
}

func (p *probe) ping(ctx context.Context) error {
	reply, err := p.ask(ctx, "PING")
	if err != nil {
		return err
	}
	if err := checkGreeting("PING", reply); err != nil {
		return err
	}
	if p.shard.Master != "" {
		role, err := p.ask(ctx, "ROLE")
		if err := cmp.Or(err, checkRole(p.shard, role)); err != nil {
			return err
		}
	}
	if p.untilStudy--; p.untilStudy > 0 || p.shard.IsReplica() {
		return nil
	}
	p.untilStudy = studyEvery
	for _, study := range []func(context.Context) error{p.studyServer, p.studySettings, p.studyCommands} {
		if err := study(ctx); err != nil {
			return err
		}
	}
	p.service.learn(p.shard.Name, p.facts)
	return nil
}

// The studies keep what they knew if a shard will not answer them, as many hosted
// ones will not.

func (p *probe) studyServer(ctx context.Context) error {
	reply, err := p.ask(ctx, "INFO", "server")
	fields := parseInfo(reply.Text())
	if fields["redis_mode"] == "cluster" || fields["server_mode"] == "cluster" {
		return errClusterNode
	}
	if err := p.claim(fields["run_id"]); err != nil {
		return err
	}
	var r release
	if _, err := fmt.Sscanf(fields["redis_version"], "%d.%d.%d", &r[0], &r[1], &r[2]); err == nil {
		p.facts.release = r
	}
	return err
}

// claim refuses a server that the pool already has under another name, since
// commands that cover every shard would count it twice.
func (p *probe) claim(runID string) error {
	switch p.runID = runID; runID {
	case "":
		return nil
	case p.service.runID:
		return errors.New("it is this proxy itself")
	}
	if holder, _ := p.service.servers.LoadOrStore(runID, p); holder != p {
		return fmt.Errorf("it is the same server as shard '%s'", holder.(*probe).shard.Name)
	}
	return nil
}

func (p *probe) studySettings(ctx context.Context) error {
	var settings [3]int
	for i, name := range []string{"databases", "proto-max-bulk-len", "client-query-buffer-limit"} {
		reply, err := p.ask(ctx, "CONFIG", "GET", name)
		n, ok := reply.Get(name).Int()
		if !ok {
			return err
		}
		settings[i] = int(min(max(n, 0), math.MaxInt32))
	}
	// The query buffer must hold an argument and the line end after it.
	p.facts.databases, p.facts.maxBulk = settings[0], lowest(settings[1], max(0, settings[2]-2))
	return nil
}

func (p *probe) studyCommands(ctx context.Context) error {
	reply, err := p.ask(ctx, "COMMAND", "COUNT")
	count, ok := reply.Int()
	if !ok || count == p.commandCount {
		return err
	}
	if reply, err = p.ask(ctx, "COMMAND"); err != nil || reply.IsError() {
		return err
	}
	p.commandCount = count
	p.facts.commands = slices.Clone(slices.DeleteFunc(keyspec.Parse(reply), func(c keyspec.Command) bool {
		i, found := slices.BinarySearchFunc(keyspec.Builtin, c.Name, func(b keyspec.Command, name string) int {
			return strings.Compare(b.Name, name)
		})
		return found && keyspec.Builtin[i].Arity == c.Arity
	}))
	return nil
}
