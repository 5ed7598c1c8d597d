package redis

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/ringproxy/ringproxy/internal/backend/socket"
	"github.com/ringproxy/ringproxy/internal/endpoint"
	"github.com/ringproxy/ringproxy/internal/pause"
	"github.com/ringproxy/ringproxy/internal/redis/handshake"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// sentinelPoll is how often the Sentinels are asked when they announce nothing, and
// how long they have to answer.
const sentinelPoll = time.Second

// dissentTime is how long Sentinels must name another master with no higher epoch before it is
// followed. After a failover they tell each other of the new one within two seconds.
const dissentTime = 3 * time.Second

var commandSentinelEvents = resp.Command("SUBSCRIBE",
	"+switch-master", "+failover-state-reconf-slaves", "+config-update-from", "+sdown", "-sdown", "+slave")

// A masterState is what one Sentinel says about one master.
type masterState struct {
	epoch  int64
	master string
	// following are the replicas that reads can go to, and lagging those that have data and are cut off.
	following, lagging []string
	standbys           int64
}

func (o masterState) isAbandoned(shard *topology.Shard) bool {
	old := shard.Abandoned.Load()
	return old != nil && *old == topology.SentinelConfig{Address: o.master, Epoch: o.epoch}
}

type follower struct {
	shards    []*topology.Shard
	sentinels []*sentinel
	log       *slog.Logger
	moved     func(*topology.Shard)
	dissent   map[*topology.Shard]*dissent
}

// A dissent is a time in which some Sentinel names another master than the one in use.
type dissent struct {
	since    time.Time
	isLogged bool
}

type sentinel struct {
	target  topology.Target
	conn    *sentinelConn
	failure error // of the last time that it was asked
}

// newFollower returns nil if Sentinels know none of the layout's shards.
func newFollower(layout *topology.Layout, log *slog.Logger, moved func(*topology.Shard)) *follower {
	f := &follower{log: log, moved: moved, dissent: map[*topology.Shard]*dissent{}}
	if f.shards = slices.DeleteFunc(slices.Clone(layout.Shards), func(s *topology.Shard) bool { return s.Master == "" }); len(f.shards) == 0 {
		return nil
	}
	for _, addr := range layout.Config.Sentinel.Addrs {
		e, _ := endpoint.Parse(addr) // the configuration has been checked
		f.sentinels = append(f.sentinels, &sentinel{target: topology.NewTarget(e, layout.ShardTLS)})
	}
	return f
}

func (f *follower) close() {
	for _, s := range f.sentinels {
		s.conn.close()
	}
}

// follow polls until ctx ends.
func (f *follower) follow(ctx context.Context) {
	defer f.close()
	var listening sync.WaitGroup
	defer listening.Wait()
	news := pause.NewSignal()
	for _, s := range f.sentinels {
		listening.Go(func() { listenToSentinel(ctx, s.target, news) })
	}
	for ; ctx.Err() == nil; news.Wait(ctx, sentinelPoll) {
		f.poll(ctx)
	}
}

// listenToSentinel takes any event as a reason to ask, so it need not read them.
func listenToSentinel(ctx context.Context, target topology.Target, news pause.Signal) {
	for buf := make([]byte, 4096); ctx.Err() == nil; {
		if conn, err := socket.ConnectHastily(ctx, target); err == nil {
			stop := context.AfterFunc(ctx, func() { _ = conn.Close() })
			var request []byte
			if login := handshake.Login(target); login != nil {
				request = resp.Command(login...)
			}
			for _, err = conn.Write(append(request, commandSentinelEvents...)); err == nil; _, err = conn.Read(buf) {
				news.Send()
			}
			stop()
			_ = conn.Close()
		}
		pause.For(ctx, sentinelPoll)
	}
}

// poll believes the highest configuration epoch, since a Sentinel that has been cut
// off goes on naming the old master.
func (f *follower) poll(ctx context.Context) {
	answers := make(chan map[*topology.Shard]masterState)
	for _, s := range f.sentinels {
		go func() { answers <- f.consult(ctx, s) }()
	}
	said := map[*topology.Shard][]masterState{}
	for range f.sentinels {
		for shard, o := range <-answers {
			said[shard] = append(said[shard], o)
			// A failover does not wait for slow Sentinels.
			if shard.Target().Address != "" && o.epoch > shard.Epoch.Load() && !o.isAbandoned(shard) {
				f.believe(shard, o)
			}
		}
	}
	for _, shard := range f.shards {
		f.weigh(shard, said[shard])
	}
}

// weigh is given all that the Sentinels have said of a shard. Epochs start again when Sentinels are
// set up anew, so it also follows those that agree. One that missed that still has the highest epoch.
func (f *follower) weigh(shard *topology.Shard, said []masterState) {
	current := slices.DeleteFunc(slices.Clone(said), func(o masterState) bool { return o.isAbandoned(shard) })
	if 2*(len(said)-len(current)) <= len(f.sentinels) {
		said = current
	}
	if len(said) == 0 {
		delete(f.dissent, shard)
		return
	}
	address := shard.Target().Address
	best := slices.MaxFunc(said, func(a, b masterState) int {
		return cmp.Or(cmp.Compare(a.epoch, b.epoch), cmp.Compare(a.standbys, b.standbys))
	})
	other := slices.IndexFunc(said, func(o masterState) bool { return o.master != address })
	d := f.dissent[shard]
	if other < 0 || d == nil {
		d = &dissent{since: time.Now()}
		f.dissent[shard] = d
	}
	isLasting := time.Since(d.since) >= dissentTime
	agree := !slices.ContainsFunc(said, func(o masterState) bool { return o.master != best.master })
	switch {
	case address == "" || shard.Down() != nil:
	case agree && (len(said) == len(f.sentinels) || isLasting && 2*len(said) >= len(f.sentinels)):
	case isLasting && !d.isLogged:
		d.isLogged = true
		f.log.Warn("a Sentinel names another master, but too few agree", "shard", shard.Name, "addr", said[other].master)
		return
	case address != best.master:
		return
	default:
		best.epoch = max(best.epoch, shard.Epoch.Load())
	}
	f.believe(shard, best)
}

func (f *follower) believe(shard *topology.Shard, o masterState) {
	if old := (topology.SentinelConfig{Address: shard.Target().Address, Epoch: shard.Epoch.Swap(o.epoch)}); o.epoch < old.Epoch && o.master != old.Address {
		shard.Abandoned.Store(&old)
	}
	shard.Standbys.Store(o.standbys)
	if f.move(shard, o.master); shard.Replica != nil {
		f.chooseReplica(shard.Replica, o)
	}
}

// chooseReplica keeps the one in use while no other is better.
func (f *follower) chooseReplica(replica *topology.Shard, o masterState) {
	current, choices := replica.Target().Address, o.following
	if replica.Lagging.Store(len(choices) == 0); len(choices) == 0 {
		choices = o.lagging
	}
	others := slices.DeleteFunc(slices.Clone(choices), func(address string) bool { return address == current })
	switch {
	case len(others) > 0 && (len(others) == len(choices) || replica.Down() != nil):
		f.move(replica, others[rand.N(len(others))])
	case len(choices) == 0:
		f.move(replica, "")
	}
}

func (f *follower) move(shard *topology.Shard, address string) {
	if shard.Move(address) {
		delete(f.dissent, shard)
		f.log.Info("Sentinels gave a shard a new address", "shard", shard.Name, "addr", address)
		f.moved(shard)
	}
}

func (f *follower) consult(ctx context.Context, s *sentinel) map[*topology.Shard]masterState {
	said := map[*topology.Shard]masterState{}
	var err, unknown error
	if s.conn == nil {
		s.conn, err = dialSentinel(ctx, s.target)
	}
	for i := 0; err == nil && i < len(f.shards); i++ {
		var o masterState
		if o, err = s.conn.masterState(ctx, f.shards[i]); o.master != "" {
			said[f.shards[i]] = o
		} else if err == nil {
			unknown = errors.New("it does not tell of the master " + f.shards[i].Master)
		}
	}
	if err != nil {
		s.conn.close()
		s.conn = nil
	}
	err = errors.Join(err, unknown)
	if err != nil && s.failure == nil && ctx.Err() == nil {
		f.log.Warn("a Sentinel is of no help", "addr", s.target.Address, "error", err)
	}
	s.failure = err
	return said
}

func (c *sentinelConn) masterState(ctx context.Context, shard *topology.Shard) (o masterState, err error) {
	// The epoch is read first, so that the address is at least as new.
	state, err := c.ask(ctx, "SENTINEL", "MASTER", shard.Master)
	if err != nil || state.IsError() {
		return o, err
	}
	o.epoch, _ = state.Get("config-epoch").Int()
	// Unlike the state, this names a promoted replica before the failover has ended.
	address, err := c.demand(ctx, "SENTINEL", "GET-MASTER-ADDR-BY-NAME", shard.Master)
	if err != nil || address.At(1) == nil {
		return o, err
	}
	o.master = net.JoinHostPort(address.At(0).String(), address.At(1).String())
	replicas, err := c.ask(ctx, "SENTINEL", "REPLICAS", shard.Master)
	if err != nil || replicas.IsError() {
		o.standbys, _ = state.Get("num-slaves").Int()
	}
	for r := range replicas.All() {
		if !strings.Contains(r.Get("flags").String(), "s_down") {
			o.standbys++
		}
		address := net.JoinHostPort(r.Get("ip").String(), r.Get("port").String())
		switch offset, _ := r.Get("slave-repl-offset").Int(); {
		case r.Get("flags").String() != "slave" || address == o.master:
		case r.Get("master-link-status").String() == "ok":
			o.following = append(o.following, address)
		case offset > 1:
			o.lagging = append(o.lagging, address)
		}
	}
	return o, err
}
