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
)

var commandStats = resp.Command("INFO", "commandstats")

// A gap is a time in which a subscriber has had no link to a shard.
//
// A client of one Redis would have been disconnected, and so would know to catch up. This one stays
// only if the shard shows that it missed nothing: the server has never been given a message, as is so
// after a restart. To keep it so, this proxy's own messages wait while Shard.Rejoining counts a gap.
type gap struct {
	cause    string
	isTrying bool // a link is rejoining
	isProved bool // that link has shown that nothing was missed
}

// noteLoss is for a link that has closed.
func (sub *Subscriber) noteLoss(shard *topology.Shard, cause error) {
	g := sub.gaps[shard]
	sub.noteGap(shard, topology.Cause(cause), g != nil && g.isTrying)
	// Others may still publish at the old server, and a Cluster's node does not count what other nodes give it.
	if (errors.Is(cause, topology.ErrMoved) || shard.Cluster != nil) && sub.needs(shard) {
		sub.drop(shard, topology.Cause(cause))
	}
}

// noteGap drops a subscriber whose attempt to rejoin has failed at a shard that is there.
func (sub *Subscriber) noteGap(shard *topology.Shard, cause string, hasTried bool) {
	if sub.ended {
		return
	}
	if sub.gaps[shard] == nil {
		sub.gaps[shard] = &gap{cause: cause}
		shard.Rejoining.Add(1)
	}
	sub.gaps[shard].isTrying, sub.gaps[shard].isProved = false, false
	sub.retry.Set(shardlink.ReconnectPause)
	if hasTried && shard.Down() == nil && sub.needs(shard) {
		sub.drop(shard, sub.gaps[shard].cause)
	}
}

func (sub *Subscriber) closeGap(shard *topology.Shard) {
	if sub.gaps[shard] != nil {
		delete(sub.gaps, shard)
		shard.Rejoining.Add(-1)
	}
}

// beginRejoin goes before the subscriptions on a new link, and what it returns after them.
func (sub *Subscriber) beginRejoin(link *relay.Link) (then func()) {
	shard := link.Shard()
	g := sub.gaps[shard]
	if g == nil || !sub.needs(shard) {
		sub.closeGap(shard)
		return func() {}
	}
	g.isTrying = true
	if !shard.Abilities().Lacks(abilities.Info) && sub.size <= maxProvable && !sub.hearsEvents() && shard.Cluster == nil {
		link.Send(commandStats, shardlink.OnReply(func(reply resp.Value, _ *relay.Failure) {
			g.isProved = !reply.IsError() && !hasRun(reply, "publish") && !hasRun(reply, "spublish")
		}), nil, 0)
	}
	return func() {
		link.Send(shardlink.Ping, shardlink.OnReply(func(_ resp.Value, failure *relay.Failure) {
			switch {
			case failure != nil || sub.gaps[shard] != g:
			case g.isProved:
				sub.closeGap(shard)
			default:
				sub.drop(shard, g.cause)
			}
		}), nil, 0)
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
	if shard.SameServerFor() > client.Worker().Loop.Now()-client.Since && shard.Down() == nil {
		details = append(details, slog.String("hint", "a shard closes a subscriber's link at its client-output-buffer-limit for pubsub"))
	}
	client.Worker().Loop.Post(func() {
		if !sub.ended {
			client.Drop(metrics.MessagesLost, details...)
		}
	})
}
