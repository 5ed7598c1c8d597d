package redis

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/ringproxy/ringproxy/internal/abilities"
	"github.com/ringproxy/ringproxy/internal/backend/socket"
	"github.com/ringproxy/ringproxy/internal/redis/handshake"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// learnEvery is how many probes pass between looks at a shard's abilities. A new connection always looks.
const learnEvery = 10

// probes is what one pool's probes share.
type probes struct {
	name, ownRunID string
	learner        abilities.Learner
	servers        sync.Map // from run id to the *probe that is connected to it
}

// A probe checks one shard over a connection of its own, and learns its abilities.
type probe struct {
	*probes
	shard *topology.Shard

	conn          shardConn // with no Conn while it is not connected
	moves         uint32    // the shard's, when it connected
	runID         string
	untilLearning int
	isPassing     bool // at the last check, the server was loading or busy
	lessons
}

// NewProbes implements backend.Backend.
func (Backend) NewProbes(name, ownRunID string, learner abilities.Learner) func(*topology.Shard) abilities.Probe {
	shared := &probes{name: name, ownRunID: ownRunID, learner: learner}
	return func(shard *topology.Shard) abilities.Probe { return &probe{probes: shared, shard: shard} }
}

func (p *probe) Check(ctx context.Context, timeout time.Duration) error {
	if p.conn.timeout = timeout; p.conn.Conn != nil && p.moves == p.shard.Moves() && p.check(ctx) == nil {
		return nil
	}
	// Losing an old connection says nothing about the shard.
	p.servers.CompareAndDelete(p.runID, p)
	p.untilLearning, p.commandCount, p.searchedDatabases = 0, 0, false
	err := p.reconnect(ctx)
	if err == nil {
		err = p.check(ctx)
	}
	if err != nil {
		p.disconnect()
		p.hangUps = nil // another kind of server may come back in its place
	}
	return err
}

func (p *probe) Close() {
	p.disconnect()
	p.learner.Forget(p.shard.Name)
}

func (p *probe) disconnect() {
	p.conn.Close()
	p.conn.Conn = nil
	p.servers.CompareAndDelete(p.runID, p)
}

// reconnect returns nil once a new connection has been answered.
func (p *probe) reconnect(ctx context.Context) error {
	p.conn.Close()
	p.conn.Conn, p.moves = nil, p.shard.Moves()
	target := p.shard.Target()
	nc, err := socket.ConnectForProbe(ctx, p.shard, p.conn.timeout)
	if err == nil {
		p.conn, err = logIn(ctx, nc, target, p.conn.timeout)
	}
	if err != nil {
		return err
	}
	_, err = p.ping(ctx)
	return err
}

// ping reports whether the server is only in a passing state.
func (p *probe) ping(ctx context.Context) (isPassing bool, err error) {
	reply, err := p.conn.ask(ctx, "PING")
	if err != nil {
		return false, err
	}
	return handshake.IsPassing(reply), handshake.Check("PING", reply)
}

func (p *probe) check(ctx context.Context) error {
	wasPassing := p.isPassing
	var err error
	if p.isPassing, err = p.ping(ctx); err != nil {
		return err
	}
	p.untilLearning--
	learns := p.shard.Surprised.Swap(false) || p.untilLearning <= 0 || wasPassing && !p.isPassing
	if learns {
		if err := p.learn(ctx); err != nil {
			return err
		}
		p.untilLearning = learnEvery
	}
	if learns || p.shard.IsDiscovered() {
		return p.checkServer(ctx)
	}
	return nil
}

// checkServer leaves a change behind a fixed address to the shard's addressWatch.
func (p *probe) checkServer(ctx context.Context) error {
	role, id, told, err := p.conn.identify(ctx, p.shard, &p.has)
	switch known := p.shard.Server(); {
	case err != nil:
		return err
	case !told || p.moves != p.shard.Moves():
	case p.shard.IsDiscovered() || known == topology.Server{}:
		p.shard.SetServer(role.Server(id))
	case known != role.Server(id):
		p.shard.Doubt()
	}
	if p.shard.IsDiscovered() {
		return role.Check(p.shard)
	}
	return nil
}

// claim refuses a server that the pool already has under another name, since
// commands that cover every shard would count it twice.
func (p *probe) claim(runID string) error {
	p.servers.CompareAndDelete(p.runID, p)
	switch p.runID = runID; {
	case runID == "" || p.shard.IsReplica():
		return nil
	case runID == p.ownRunID:
		return errors.New("it is this proxy itself")
	}
	if holder, _ := p.servers.LoadOrStore(runID, p); holder != p {
		return fmt.Errorf("it is the same server as shard '%s'", holder.(*probe).shard.Name)
	}
	return nil
}
