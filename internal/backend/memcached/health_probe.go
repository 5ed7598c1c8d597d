package memcached

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/ringproxy/ringproxy/internal/abilities"
	"github.com/ringproxy/ringproxy/internal/backend/socket"
	"github.com/ringproxy/ringproxy/internal/topology"
)

type probe struct {
	shard   *topology.Shard
	name    string
	learner abilities.Learner

	conn    *socket.Conn
	timeout time.Duration
	// skipsRoll is set for a server that lacks the meta commands, or hangs up on them as twemproxy does.
	skipsRoll bool
}

// NewProbes implements backend.Backend. The probes give their name in a roll call.
func (Backend) NewProbes(name, _ string, learner abilities.Learner) func(*topology.Shard) abilities.Probe {
	return func(shard *topology.Shard) abilities.Probe { return &probe{shard: shard, name: name, learner: learner} }
}

func (p *probe) Check(ctx context.Context, timeout time.Duration) error {
	if p.timeout = timeout; p.conn != nil && p.askVersion(ctx) == nil {
		p.answerRoll(ctx)
		return nil
	}
	// Losing an old connection says nothing about the shard.
	p.conn.Close()
	p.conn = nil
	conn, err := socket.ConnectForProbe(ctx, p.shard, timeout)
	if err != nil {
		p.skipsRoll = false // it may only have been stopping
		return err
	}
	p.conn = socket.New(conn, p.shard.Target().Address, nextLine)
	return p.askVersion(ctx)
}

func (p *probe) ask(ctx context.Context, request []byte) (a answer, err error) {
	ctx, cancel := context.WithTimeout(ctx, p.timeout)
	defer cancel()
	err = p.conn.Stream(ctx, 0, request, func(reply []byte) (bool, error) { a = parseAnswer(reply); return false, nil })
	return a, err
}

func (p *probe) askVersion(ctx context.Context) error {
	a, err := p.ask(ctx, []byte("version\r\n"))
	if err == nil && a.code != "VERSION" {
		err = fmt.Errorf("it answered version with: %.200q", a.line())
	}
	if err == nil {
		version, _ := abilities.ParseVersion(string(a.flags))
		p.learner.Learn(p.shard.Name, abilities.Shard{Version: version})
	}
	return err
}

// answerRoll looks with me, which the server counts as neither a hit nor a miss.
func (p *probe) answerRoll(ctx context.Context) {
	if p.skipsRoll {
		return
	}
	a, err := p.ask(ctx, meta("me", rollKey, "").wire)
	if p.skipsRoll = errors.Is(err, io.EOF) || err == nil && a.code == "ERROR"; a.code == "ME" {
		_, err = p.ask(ctx, new(pipeline).set(rollKey, []byte(p.name+" "), "MA").wire)
	}
	if err != nil {
		p.conn.Close()
		p.conn = nil
	}
}

func (p *probe) Close() {
	p.conn.Close()
	p.learner.Forget(p.shard.Name)
}
