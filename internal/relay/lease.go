package relay

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// spareLife is how long a released link waits for its next lease. One for each shard
// and mode stays for good, so that a lease seldom waits for a dial.
const spareLife = 2 * time.Second

// errDone is the cause to give when closing a link that has nothing wrong with it.
var errDone = errors.New("the proxy closed the link")

// A Holder has a lease on a private link.
type Holder interface {
	// Pushed is given each frame that answers no request. It is valid until Pushed
	// returns.
	Pushed(l *Link, frame []byte)
	// Lost says that the link has closed. Its pending requests fail afterwards.
	Lost(l *Link, cause error)
}

// A lease is a private link's state. It ends once, when the link closes or when it
// has been released and owes nothing.
type lease struct {
	leased          bool
	holder          Holder  // nil once released
	client          *Client // whose path to the shard this is, if anyone's
	closesOnRelease bool
	spareAt         time.Duration
}

// Lease takes a private link that is no client's path. It carries only what the
// holder sends on it.
func (w *Worker) Lease(shard *topology.Shard, mode Mode, h Holder) (*Link, *Failure) {
	return w.linksTo(shard, mode).lease(h)
}

// Lease makes a private link the client's path to a shard, until it is released.
// The client must have nothing in flight on its shared link to that shard, or
// later requests could overtake it. If the path is private already, it stays.
func (c *Client) Lease(shard int, h Holder) (*Link, *Failure) {
	if l := c.Leased(shard); l != nil {
		l.holder = h
		return l, nil
	}
	l, failure := c.toShards[shard].lease(h)
	if failure == nil {
		c.setPath(shard, l)
	}
	return l, failure
}

func (c *Client) setPath(shard int, l *Link) {
	if c.leases == nil {
		c.leases = make([]*Link, len(c.toShards))
	}
	c.leases[shard], l.client = l, c
}

// Leased returns the client's path to a shard if that is private, or else nil.
func (c *Client) Leased(shard int) *Link {
	if c.leases == nil {
		return nil
	}
	return c.leases[shard]
}

func (g *shardLinks) lease(h Holder) (*Link, *Failure) {
	if len(g.spares) == 0 {
		if failure := g.obstacle(); failure != nil {
			return nil, failure
		}
	}
	w := g.worker
	if limit := w.Layout.Config.Limits.LeasesPerShard; !take(&g.shard.Leases, int64(limit)) {
		return nil, g.refuseLease(fmt.Sprintf("all %d private links are in use; see limits.leases_per_shard", limit))
	}
	if budget := w.pool.budget; !take(&budget.sockets, budget.maxSockets.Load()) {
		g.shard.Leases.Add(-1)
		return nil, g.refuseLease("the proxy has no file descriptor left for a private link")
	}
	for len(g.spares) < 2 && (len(g.spares) == 0 || g.shard.Up()) {
		g.spares = slices.Insert(g.spares, 0, g.dial())
	}
	l := g.spares[len(g.spares)-1]
	g.spares = slices.Delete(g.spares, len(g.spares)-1, len(g.spares))
	l.lease = lease{leased: true, holder: h}
	l.counters.Leases++
	l.noteProgress()
	return l, nil
}

func (g *shardLinks) refuseLease(cause string) *Failure {
	g.worker.warnOfShortage(g.shard, cause)
	return g.count(g.worker.newFailure(metrics.ShardDown, g.shard, cause))
}

// SharingHint is for the log, where private links have run short.
const SharingHint = "each subscriber takes a private link to every shard, unless the pool has subscriptions: shared"

// WarnOfShortage logs that the shard has no room for the link.
func (l *Link) WarnOfShortage(cause string) { l.worker.warnOfShortage(l.shard, cause) }

func (w *Worker) warnOfShortage(shard *topology.Shard, cause string) {
	details := []slog.Attr{slog.String("shard", shard.Name), slog.String("cause", cause)}
	if w.Counters.Subscribers > 0 && w.Layout.Config.Subscriptions != config.Shared {
		details = append(details, slog.String("hint", SharingHint))
	}
	w.Log.LogAttrs(context.Background(), slog.LevelWarn, "links have run short", details...)
}

// CloseOnRelease says that the link has state that cannot be undone, so that it is closed
// when its lease ends.
func (l *Link) CloseOnRelease() { l.closesOnRelease = true }

// Release ends the lease once the link owes nothing. Until then it stays its
// client's path, which keeps the order. The holder is not called again.
func (l *Link) Release() {
	l.holder = nil
	l.returnIfReleased()
}

func (l *Link) returnIfReleased() {
	if !l.leased || l.holder != nil || l.pending.len() > 0 {
		return
	}
	if l.closesOnRelease {
		l.Close(errDone)
		return
	}
	l.endLease()
	w := l.worker
	l.spareAt = w.Loop.Now()
	l.group.spares = append(l.group.spares, l)
	if !w.spareTimer.IsSet() {
		w.spareTimer.Set(spareLife)
	}
}

func (l *Link) endLease() {
	if !l.leased {
		return
	}
	if l.client != nil {
		l.client.leases[slices.Index(l.client.leases, l)] = nil
	}
	l.lease = lease{}
	l.counters.Leases--
	l.shard.Leases.Add(-1)
	l.worker.pool.budget.sockets.Add(-1)
}

func (w *Worker) expireSpares() {
	for _, p := range w.toShards {
		for len(p.spares) > 1 && w.Loop.Now()-p.spares[0].spareAt >= spareLife {
			p.spares[0].Close(errDone)
		}
		if len(p.spares) > 1 {
			w.spareTimer.Set(spareLife)
		}
	}
}

// switchLeases takes the client's private links with it into another mode, since
// their state must last.
func (c *Client) switchLeases() {
	for shard, l := range c.leases {
		if l != nil {
			l.Prepare(c.worker.protocol.Switch(l.group.mode, c.toShards[shard].mode)...)
			l.group = c.toShards[shard]
		}
	}
}
