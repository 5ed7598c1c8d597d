package pubsub

import (
	"slices"

	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// FollowLayout moves the subscriptions to the shards of the client's layout. It calls done
// once new shards have them, and old ones have sent what was published there.
func (sub *Subscriber) FollowLayout(old *topology.Layout, done func()) {
	sub.followSlots(old)
	shards, links := sub.shards, sub.links
	sub.listen()
	waiting := 1
	arrived := func() {
		if waiting--; waiting == 0 {
			done()
		}
	}
	for was, link := range links {
		if !slices.Contains(sub.shards, shards[was]) {
			sub.closeGap(shards[was])
		}
		if i := slices.Index(sub.shards, shards[was]); i >= 0 {
			sub.links[i] = link
		} else if link != nil {
			waiting++
			afterRoundTrip(link, func() { link.CloseOnRelease(); link.Release(); arrived() })
		}
	}
	for i := range sub.shards {
		if sub.links[i] != nil {
			continue
		}
		if link, failure := sub.link(i); failure == nil {
			waiting++
			afterRoundTrip(link, arrived)
		}
	}
	sub.chooseHomes()
	arrived()
}

func afterRoundTrip(link *relay.Link, then func()) {
	link.Send(shardlink.Ping, shardlink.OnReply(func(resp.Value, *relay.Failure) { then() }), nil, 0)
}
