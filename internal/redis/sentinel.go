package redis

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/ringproxy/ringproxy/internal/endpoint"
	"github.com/ringproxy/ringproxy/internal/pause"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// sentinelPoll is how often the Sentinels are asked when they announce nothing, and
// how long they have to answer.
const sentinelPoll = time.Second

var commandSentinelEvents = resp.Command("SUBSCRIBE",
	"+switch-master", "+failover-state-reconf-slaves", "+config-update-from", "+sdown", "-sdown", "+slave")

// An opinion is what one Sentinel says about one master.
type opinion struct {
	epoch    int64
	master   string
	replicas []string
}

type follower struct {
	shards    []*topology.Shard
	sentinels []*sentinel
	log       *slog.Logger
	moved     func(*topology.Shard)
}

type sentinel struct {
	target  topology.Target
	control *control
	failing bool
}

// newFollower returns nil if Sentinels know none of the layout's shards.
func newFollower(layout *topology.Layout, log *slog.Logger, moved func(*topology.Shard)) *follower {
	f := &follower{log: log, moved: moved}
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
		s.control.close()
	}
}

// AskSentinels brings the addresses of a layout's shards up to date. It calls moved
// after each change.
func AskSentinels(ctx context.Context, layout *topology.Layout, log *slog.Logger, moved func(*topology.Shard)) {
	if f := newFollower(layout, log, moved); f != nil {
		defer f.close()
		f.poll(ctx)
	}
}

// FollowSentinels is AskSentinels again and again, until ctx ends.
func FollowSentinels(ctx context.Context, layout *topology.Layout, log *slog.Logger, moved func(*topology.Shard)) {
	f := newFollower(layout, log, moved)
	if f == nil {
		return
	}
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
		if conn, err := target.DialHastily(ctx); err == nil {
			stop := context.AfterFunc(ctx, func() { _ = conn.Close() })
			var request []byte
			for _, step := range loginSteps(target) {
				request = append(request, step.Request...)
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
	answers := make(chan map[*topology.Shard]opinion)
	for _, s := range f.sentinels {
		go func() { answers <- f.consult(ctx, s) }()
	}
	best := map[*topology.Shard]opinion{}
	for range f.sentinels {
		for shard, o := range <-answers {
			if other, ok := best[shard]; !ok || o.epoch > other.epoch {
				best[shard] = o
			}
			// A failover does not wait for slow Sentinels.
			if shard.Target().Address != "" && o.epoch > shard.Epoch.Load() {
				f.believe(shard, o)
			}
		}
	}
	for shard, o := range best {
		// Epochs start again when Sentinels are set up anew.
		if address := shard.Target().Address; address == "" || address == o.master && o.epoch >= shard.Epoch.Load() || shard.Down() != nil {
			f.believe(shard, o)
		}
	}
}

func (f *follower) believe(shard *topology.Shard, o opinion) {
	shard.Epoch.Store(o.epoch)
	f.move(shard, o.master)
	if shard.Replica == nil {
		return
	}
	replicas := slices.DeleteFunc(slices.Clone(o.replicas), func(addr string) bool { return addr == o.master })
	if len(replicas) == 0 {
		f.move(shard.Replica, "")
	} else if !slices.Contains(replicas, shard.Replica.Target().Address) {
		f.move(shard.Replica, replicas[rand.N(len(replicas))])
	}
}

func (f *follower) move(shard *topology.Shard, address string) {
	if shard.Move(address) {
		f.log.Info("Sentinels gave a shard a new address", "shard", shard.Name, "addr", address)
		f.moved(shard)
	}
}

func (f *follower) consult(parent context.Context, s *sentinel) map[*topology.Shard]opinion {
	ctx, cancel := context.WithTimeout(parent, sentinelPoll)
	defer cancel()
	opinions := map[*topology.Shard]opinion{}
	var err, unknown error
	if s.control == nil {
		s.control, err = dialControl(ctx, s.target)
	}
	for i := 0; err == nil && i < len(f.shards); i++ {
		var o opinion
		if o, err = s.control.opinion(ctx, f.shards[i]); o.master != "" {
			opinions[f.shards[i]] = o
		} else if err == nil {
			unknown = errors.New("it does not tell of the master " + f.shards[i].Master)
		}
	}
	if err != nil {
		s.control.close()
		s.control = nil
	}
	err = errors.Join(err, unknown)
	if err != nil && !s.failing && parent.Err() == nil {
		f.log.Warn("a Sentinel is of no help", "addr", s.target.Address, "error", err)
	}
	s.failing = err != nil
	return opinions
}

func (c *control) opinion(ctx context.Context, shard *topology.Shard) (o opinion, err error) {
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
	if shard.Replica == nil {
		return o, nil
	}
	replicas, err := c.demand(ctx, "SENTINEL", "REPLICAS", shard.Master)
	for r := range replicas.All() {
		if r.Get("flags").String() == "slave" && r.Get("master-link-status").String() == "ok" {
			o.replicas = append(o.replicas, net.JoinHostPort(r.Get("ip").String(), r.Get("port").String()))
		}
	}
	return o, err
}

var (
	errDemoted      = errors.New("it is a replica now")
	errNotFollowing = errors.New("it is not following its master")
)

// checkRole reads ROLE's reply. A server that will not tell is taken at the
// Sentinels' word.
func checkRole(shard *topology.Shard, role resp.Value) error {
	isReplica := role.At(0).String() == "slave"
	switch {
	case !shard.IsReplica() && isReplica:
		return errDemoted
	case shard.IsReplica() && (role.HasCode("LOADING") || !role.IsError() && role.At(3).String() != "connected"):
		return errNotFollowing
	}
	return nil
}
