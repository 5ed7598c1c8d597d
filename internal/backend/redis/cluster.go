package redis

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"net"
	"slices"
	"time"

	"github.com/ringproxy/ringproxy/internal/backend/socket"
	"github.com/ringproxy/ringproxy/internal/pause"
	"github.com/ringproxy/ringproxy/internal/redis/handshake"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

const (
	// A Cluster's masters are asked every refreshPeriod, or less often if that is under refreshGap for
	// each. A redirect or a failure brings the next refresh forward, to refreshGap after the last.
	refreshPeriod, refreshGap = time.Second, 50 * time.Millisecond
	// A node has refreshTime to answer, and only straggleTime once another has.
	refreshTime, straggleTime = 2 * time.Second, 250 * time.Millisecond
)

var (
	errStandalone  = errors.New("it is not a Redis Cluster node; list it under shards")
	errSlotless    = errors.New("it knows of no slots; the Cluster has not been created yet")
	errTwoClusters = errors.New("the addresses are those of different Clusters")
)

// A clusterFollower keeps a Cluster's slot map up to date. It asks every master, since only the two
// that a slot is moving between say so. It dials only seeds and what CLUSTER NODES lists.
type clusterFollower struct {
	cluster *topology.Cluster
	log     *slog.Logger
	moved   func(*topology.Shard)

	conns   map[string]shardConn // by address
	style   endpointStyle
	styleOf []*topology.Shard // the nodes when that was learnt
}

func newClusterFollower(cluster *topology.Cluster, log *slog.Logger, moved func(*topology.Shard)) *clusterFollower {
	return &clusterFollower{cluster: cluster, log: log.With("cluster", cluster.Whole.Name), moved: moved, conns: map[string]shardConn{}}
}

func (f *clusterFollower) close() {
	for _, conn := range f.conns {
		conn.Close()
	}
}

func (f *clusterFollower) follow(ctx context.Context) {
	defer f.close()
	for f.refresh(ctx); pause.For(ctx, refreshGap); f.refresh(ctx) {
		m := f.cluster.Map()
		period := max(refreshPeriod, time.Duration(len(m.Nodes))*refreshGap)
		if m.DownFor() > 0 {
			period /= 4
		}
		select {
		case <-ctx.Done():
			return
		case <-f.cluster.Whole.Doubted():
		case <-time.After(period - refreshGap):
		}
	}
}

func (f *clusterFollower) refresh(ctx context.Context) {
	began, whole := time.Now(), f.cluster.Whole
	views, err := f.gather(ctx)
	if ctx.Err() != nil {
		return
	}
	if err == nil {
		err = f.takeUp(ctx, views)
	}
	if was := whole.Down(); err != nil && (was == nil || errors.Is(was, topology.ErrNoSlots)) {
		f.log.Warn("the Cluster cannot serve every slot", "error", err)
	}
	whole.Probed(err)
	f.cluster.NoteFresh(began)
}

// gather asks the masters, and the replicas of any that is in doubt. Only if none answers does it
// turn to the other nodes and the seeds.
func (f *clusterFollower) gather(ctx context.Context) ([]view, error) {
	m := f.cluster.Map()
	others, known := slices.Clone(f.cluster.Seeds()), map[string]string(nil)
	if m.State != nil {
		var first []string
		for i, master := range m.State.Masters {
			if m.Nodes[i].Down() == nil {
				first = append(first, master.Address)
			}
			if m.Nodes[i].Down() != nil || f.conns[master.Address].Conn == nil {
				first = append(first, master.Replicas...)
			}
		}
		known, others = m.State.Addresses, slices.AppendSeq(others, maps.Values(m.State.Addresses))
		if views, _ := f.ask(ctx, first); len(ofCluster(views, known)) > 0 {
			return ofCluster(views, known), nil
		}
	}
	slices.Sort(others)
	views, err := f.ask(ctx, slices.Compact(others))
	if len(views) == 0 {
		return nil, err
	}
	if ours := ofCluster(views, known); len(ours) > 0 {
		return ours, nil
	}
	// It is new, or has been built anew. A node's old address may be anybody's by now, so only seeds count.
	if m.State != nil {
		if views, err = f.ask(ctx, f.cluster.Seeds()); len(views) == 0 {
			return nil, err
		}
	}
	if state, _ := stateOf(views[:1], f.style); state != nil && len(ofCluster(views, state.Addresses)) < len(views) {
		return nil, errTwoClusters
	}
	return views, nil
}

func ofCluster(views []view, ids map[string]string) []view {
	return slices.DeleteFunc(slices.Clone(views), func(v view) bool { return !v.knowsAnyOf(ids) })
}

// ask returns the views that have slots, and why the last node that gave none did not. It keeps
// connections to just these nodes.
func (f *clusterFollower) ask(ctx context.Context, addresses []string) (views []view, err error) {
	type answer struct {
		address string
		conn    shardConn
		view    view
		err     error
	}
	ctx, cancel := context.WithTimeout(ctx, refreshTime)
	defer cancel()
	answers := make(chan answer)
	for _, address := range addresses {
		a := answer{address: address, conn: f.conns[address]}
		delete(f.conns, address)
		go func() {
			if a.view, a.err = f.askNode(ctx, address, &a.conn); a.err != nil {
				a.conn.Close()
			}
			answers <- a
		}()
	}
	f.close()
	clear(f.conns)
	for range addresses {
		a := <-answers
		if a.err != nil {
			err = a.err
			continue
		}
		if f.conns[a.address], views = a.conn, append(views, a.view); len(views) == 1 {
			time.AfterFunc(straggleTime, cancel)
		}
	}
	return views, err
}

func (f *clusterFollower) askNode(ctx context.Context, address string, conn *shardConn) (v view, err error) {
	var reply resp.Value
	if conn.Conn != nil {
		reply, err = conn.ask(ctx, "CLUSTER", "NODES")
	}
	if conn.Conn == nil || err != nil && ctx.Err() == nil {
		conn.Close()
		target := f.cluster.TargetAt(address)
		var nc net.Conn
		if nc, err = socket.Connect(ctx, target); err == nil {
			*conn, err = logIn(ctx, nc, target, refreshTime)
		}
		if err == nil {
			reply, err = conn.ask(ctx, "CLUSTER", "NODES")
		}
	}
	switch {
	case err != nil:
		return v, err
	case reply.HasCode("ERR This instance has cluster support disabled"):
		return v, errStandalone
	case reply.IsError():
		return v, handshake.Check("CLUSTER NODES", reply)
	}
	v.host, _, _ = net.SplitHostPort(address)
	if v.lines, err = parseNodes(reply.String()); err == nil && !v.hasSlots() {
		err = errSlotless
	}
	return v, err
}

// learnStyle reads from CLUSTER SLOTS what CLUSTER NODES does not say. It reports false if no node has told.
func (f *clusterFollower) learnStyle(ctx context.Context, views []view) bool {
	for _, conn := range f.conns {
		reply, _ := conn.ask(ctx, "CLUSTER", "SLOTS")
		master := reply.At(0).At(2)
		if master == nil {
			return reply.IsError() && !handshake.IsPassing(reply)
		}
		f.style = byIP
		isItsName := func(n nodeLine) bool { return n.hostname != "" && n.hostname == master.At(0).String() }
		if master.At(0).IsNull() {
			f.style = bySameHost
		} else if slices.ContainsFunc(views[0].lines, isItsName) {
			f.style = byHostname
		}
		return true
	}
	return false
}

func (f *clusterFollower) takeUp(ctx context.Context, views []view) error {
	old := f.cluster.Map()
	hasStyle := slices.Equal(old.Nodes, f.styleOf) || f.learnStyle(ctx, views)
	state, unserved := stateOf(views, f.style)
	if state == nil {
		return errSlotless
	}
	f.cluster.Update(state)
	m := f.cluster.Map()
	if hasStyle && (old.State == nil || slices.Equal(old.Nodes, m.Nodes)) {
		f.styleOf = m.Nodes
	}
	var names []string
	for i, node := range m.Nodes {
		if names = append(names, node.Name); node.Replica != nil {
			f.chooseReplica(node.Replica, state.Masters[i].Replicas)
		}
		node.Standbys.Store(int64(len(state.Masters[i].Replicas)))
	}
	if !slices.Equal(old.Nodes, m.Nodes) {
		f.log.Info("the Cluster has new masters", "masters", names)
	}
	if f.moved(f.cluster.Whole); unserved > 0 {
		return fmt.Errorf("%d slots have no master", unserved)
	}
	return nil
}

// chooseReplica keeps the one in use while it serves.
func (f *clusterFollower) chooseReplica(replica *topology.Shard, choices []string) {
	current := replica.Target().Address
	next, others := current, slices.DeleteFunc(slices.Clone(choices), func(address string) bool { return address == current })
	switch {
	case len(others) > 0 && (len(others) == len(choices) || replica.DownFor() > refreshPeriod):
		next = others[rand.N(len(others))]
	case len(choices) == 0:
		next = ""
	}
	if replica.Move(next) {
		f.moved(replica)
	}
}
