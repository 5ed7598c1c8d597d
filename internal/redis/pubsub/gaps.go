package pubsub

import (
	"errors"
	"log/slog"
	"strings"

	"github.com/ringproxy/ringproxy/internal/abilities"
	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/redis/handshake"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

const (
	// eventPrefix starts the channels of keyspace events.
	eventPrefix = "__key"
	// maxProvable is the size of subscriptions that travel in one packet with the INFO before them, so
	// that the shard runs nothing in between.
	maxProvable = 2 << 10
	// commandOverhead is the most that one of those takes beside its name.
	commandOverhead = 64
)

var commandStats = resp.Command("INFO", "commandstats")

// A gap is a time in which a feed has had no link to a shard.
//
// A client of one Redis would have been disconnected, and so would know to catch up. A member stays
// only if the shard shows that it missed nothing: the server has never been given a message, as is so
// after a restart. To keep it so, this proxy's own messages wait while Shard.Rejoining counts a gap.
type gap struct {
	cause    string
	isTrying bool // a link is rejoining
	isProved bool // that link has shown that nothing was missed
}

// noteLoss is for a link that has closed.
func (f *feed) noteLoss(shard *topology.Shard, cause error) {
	g := f.gaps[shard]
	f.noteGap(shard, topology.Cause(cause), g != nil && g.isTrying)
	// Others may still publish at the old server, and a Cluster's node does not count what other nodes give it.
	if errors.Is(cause, topology.ErrMoved) || shard.Cluster != nil {
		f.drop(shard, topology.Cause(cause))
	}
}

// noteGap drops subscribers if an attempt to rejoin has failed at a shard that is there.
func (f *feed) noteGap(shard *topology.Shard, cause string, hasTried bool) {
	if f.hasEnded() {
		return
	}
	if f.gaps[shard] == nil {
		f.gaps[shard] = &gap{cause: cause}
		shard.Rejoining.Add(1)
	}
	f.gaps[shard].isTrying, f.gaps[shard].isProved = false, false
	f.retry.Set(shardlink.ReconnectPause)
	if hasTried && shard.Down() == nil {
		f.drop(shard, f.gaps[shard].cause)
	}
}

func (f *feed) closeGap(shard *topology.Shard) {
	if f.gaps[shard] != nil {
		delete(f.gaps, shard)
		shard.Rejoining.Add(-1)
	}
}

// beginRejoin goes before the subscriptions on a new link, and what it returns after them.
func (f *feed) beginRejoin(link *relay.Link) (then func()) {
	shard := link.Shard()
	g := f.gaps[shard]
	if g == nil || !f.hasMember(func(sub *Subscriber) bool { return sub.needs(shard) }) {
		f.closeGap(shard)
		return func() {}
	}
	g.isTrying = true
	if !shard.Abilities().Lacks(abilities.Info) && f.size <= maxProvable && !f.hasMember((*Subscriber).hearsEvents) && shard.Cluster == nil {
		link.Send(commandStats, shardlink.OnReply(func(reply resp.Value, _ *relay.Failure) {
			g.isProved = !reply.IsError() && !hasRun(reply, "publish") && !hasRun(reply, "spublish")
		}), nil, 0)
	}
	return func() {
		link.Send(shardlink.Ping, shardlink.OnReply(func(_ resp.Value, failure *relay.Failure) {
			if failure != nil || f.gaps[shard] != g {
				return
			}
			if !g.isProved {
				f.drop(shard, g.cause)
			}
			f.closeGap(shard)
		}), nil, 0)
	}
}

// hasMember leaves out those that are being dropped.
func (f *feed) hasMember(is func(*Subscriber) bool) bool {
	for sub := range f.members {
		if !sub.isDropping && is(sub) {
			return true
		}
	}
	return false
}

// drop is for the members that need the shard.
func (f *feed) drop(shard *topology.Shard, cause string) {
	for sub := range f.members {
		if sub.needs(shard) {
			sub.drop(shard, cause)
		}
	}
}

func hasRun(stats resp.Value, command string) bool {
	counts := handshake.InfoField("\n"+stats.String(), "cmdstat_"+command)
	return counts != "" && !strings.HasPrefix(counts, "calls=0,")
}

// hearsEvents reports whether a subscription may be for keyspace events, which a shard does not count.
func (sub *Subscriber) hearsEvents() bool {
	for name := range sub.names[Channel] {
		if strings.HasPrefix(name, eventPrefix) {
			return true
		}
	}
	for pattern := range sub.names[Pattern] {
		if at := strings.IndexAny(pattern, `*?[\`); strings.HasPrefix(pattern, eventPrefix) || at >= 0 && strings.HasPrefix(eventPrefix, pattern[:at]) {
			return true
		}
	}
	return false
}

// drop waits for the next turn of the loop, since the caller may be in the middle of a change.
func (sub *Subscriber) drop(shard *topology.Shard, cause string) {
	if sub.ended || sub.isDropping {
		return
	}
	sub.isDropping = true
	client := sub.s.Client
	details := []slog.Attr{slog.String("shard", shard.Name), slog.String("cause", cause)}
	if shard.SameServerFor() > client.Worker().Loop.Now()-client.Since && shard.Down() == nil && shard.Cluster == nil {
		details = append(details, slog.String("hint", "a shard closes a subscriber's link at its client-output-buffer-limit for pubsub"))
	}
	client.Worker().Loop.Post(func() {
		if !sub.ended {
			client.Drop(metrics.MessagesLost, details...)
		}
	})
}
