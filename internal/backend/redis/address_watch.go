package redis

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ringproxy/ringproxy/internal/backend/socket"
	"github.com/ringproxy/ringproxy/internal/pause"
	"github.com/ringproxy/ringproxy/internal/redis/handshake"
	"github.com/ringproxy/ringproxy/internal/topology"
)

const (
	// doubtPause is the least time between two looks that workers have asked for.
	doubtPause = 100 * time.Millisecond
	// maxLookTime bounds a look, and so how many can be waiting on a silent server.
	maxLookTime = 2 * time.Second
	// agreeing is how many looks in a row must find a new server before it is believed. An address that
	// has led to several servers by turns needs agreeingIfBalanced to settle on any.
	agreeing, agreeingIfBalanced = 5, 40
	// settleTime is how long after a change links may still turn up at the old server.
	settleTime = 3 * time.Second
	// lookGap is the least time between the process's regular looks, on average, and the pause between
	// looks that follow each other up.
	lookGap = 10 * time.Millisecond
)

// watches counts those of all pools.
var watches atomic.Int64

// untilNextLook stretches the period where there are many shards, and then spreads their looks out.
func untilNextLook(every time.Duration) time.Duration {
	if least := time.Duration(watches.Load()) * lookGap; least > every {
		return least/2 + rand.N(least)
	}
	return pause.Beat(every)
}

// An addressWatch follows a failover behind a name, a virtual IP or a forwarder. An open connection
// stays with the old server, which may be silent or may seem well, so it dials afresh each time.
type addressWatch struct {
	shard *topology.Shard
	log   *slog.Logger
	moved func(*topology.Shard)

	last       topology.Server
	run        int // of looks that have found last
	isBalanced bool
}

// A look is what one connection found.
type look struct {
	serial     int
	isFollowUp bool
	server     topology.Server
}

// watch lets looks overlap, so that one that waits for the old server does not hold up the next.
func (w *addressWatch) watch(ctx context.Context, every time.Duration) {
	watches.Add(1)
	defer watches.Add(-1)
	var looking sync.WaitGroup
	defer looking.Wait()
	found := make(chan look)
	started, newest := 0, 0
	start := func(isFollowUp bool) {
		started++
		serial := started
		looking.Go(func() {
			if server, ok := w.look(ctx); ok {
				select {
				case found <- look{serial, isFollowUp, server}:
				case <-ctx.Done():
				}
			}
		})
	}
	due := time.NewTimer(untilNextLook(every))
	defer due.Stop()
	var rested, followUp <-chan time.Time
	for doubted, inDoubt := w.shard.Doubted(), false; ; {
		select {
		case <-ctx.Done():
			return
		case <-due.C:
			due.Reset(untilNextLook(every))
			start(false)
		case <-doubted:
			doubted, rested, inDoubt = nil, time.After(doubtPause), true
			start(false)
		case <-followUp:
			start(true)
		case <-rested:
			doubted = w.shard.Doubted()
		case l := <-found:
			if l.serial < newest {
				continue
			}
			newest = l.serial
			// A run that has just been broken is not taken up, or a balanced address would get no rest.
			if isBroken := l.isFollowUp && l.server != w.last; w.note(l.server) && !isBroken {
				followUp = time.After(lookGap)
			} else if inDoubt || w.shard.SameServerFor() < settleTime {
				inDoubt = false
				w.moved(w.shard)
			}
		}
	}
}

func (w *addressWatch) look(ctx context.Context) (topology.Server, bool) {
	has, target := w.shard.Abilities(), w.shard.Target()
	isUnprobed := has.Refusals == nil
	if isUnprobed || handshake.AskID(has) == nil && handshake.AskRole(w.shard, has) == nil {
		return topology.Server{}, false
	}
	ctx, cancel := context.WithTimeout(ctx, maxLookTime)
	defer cancel()
	nc, err := socket.Connect(ctx, target)
	if err != nil {
		return topology.Server{}, false
	}
	conn, err := logIn(ctx, nc, target, maxLookTime)
	if err != nil {
		return topology.Server{}, false
	}
	defer conn.Close()
	role, id, told, _ := conn.identify(ctx, w.shard, has)
	return role.Server(id), told
}

// note reports whether to look again soon. It does not hurry to settle on a replica, since a name may
// stand for each of several in turn, for some seconds.
func (w *addressWatch) note(seen topology.Server) (again bool) {
	known := w.shard.Server()
	isOther := seen.ID.Differs(known.ID)
	if seen != w.last {
		if w.last.ID.Differs(known.ID) && w.last.ID.Differs(seen.ID) && w.last.IsReplica == seen.IsReplica {
			w.isBalanced = true
		}
		w.last, w.run = seen, 0
	}
	if isOther {
		w.shard.NoteOther(seen.ID)
	} else if seen != known {
		w.believe(seen)
	}
	if !w.shard.HasOthers() {
		w.run, w.isBalanced = 0, false
		return false
	}
	w.run++
	isSettled := w.run >= agreeingIfBalanced
	if isOther && (isSettled || w.run >= agreeing && !w.isBalanced) {
		w.believe(seen)
		isOther = false
	}
	if isSettled && w.shard.HasOthers() {
		w.shard.LeaveOthers()
	}
	return w.shard.HasOthers() && (!seen.IsReplica || isOther && !w.isBalanced)
}

func (w *addressWatch) believe(seen topology.Server) {
	known := w.shard.Server()
	switch {
	case seen.IsReplica && !known.IsReplica:
		w.log.Warn("shard is a replica, and will refuse writes", "shard", w.shard.Name)
	case !seen.IsReplica && (seen.ID.Differs(known.ID) || known.IsReplica):
		w.log.Info("shard has a new master, after a failover or a restart", "shard", w.shard.Name)
	}
	w.shard.SetServer(seen)
	w.moved(w.shard)
}
