package pubsub

import (
	"slices"

	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

func (f *feed) useLayout() {
	f.layout = f.worker.Layout
	f.shards = slices.Concat(f.layout.Shards, f.layout.PubSubOnly)
	f.links = make([]*relay.Link, len(f.shards))
}

// followLayout moves to the worker's layout when the first member does. Each member keeps the
// old one in use until its done is called.
func (f *feed) followLayout(done func()) {
	f.onFollowed = append(f.onFollowed, done)
	f.roundTrips++
	f.catchUp()
	f.endRoundTrip()
}

func (f *feed) catchUp() {
	if f.layout == f.worker.Layout {
		return
	}
	old, shards, links := f.layout, f.shards, f.links
	f.useLayout()
	var left []*relay.Link
	for was, link := range links {
		if i := slices.Index(f.shards, shards[was]); i >= 0 {
			f.links[i] = link
		} else if f.closeGap(shards[was]); link != nil {
			left = append(left, link)
		}
	}
	f.followSlots(old)
	for _, link := range left {
		f.afterRoundTrip(link, func() { link.CloseOnRelease(); link.Release() })
	}
	for i := 0; i < len(f.shards) && !f.hasEnded(); i++ {
		if f.links[i] != nil {
			continue
		}
		if link, failure := f.link(i); failure == nil {
			f.afterRoundTrip(link, func() {})
		}
	}
	f.chooseHomes()
}

func (f *feed) afterRoundTrip(link *relay.Link, then func()) {
	f.roundTrips++
	link.Send(shardlink.Ping, shardlink.OnReply(func(resp.Value, *relay.Failure) { then(); f.endRoundTrip() }), nil, 0)
}

func (f *feed) endRoundTrip() {
	if f.roundTrips--; f.roundTrips > 0 {
		return
	}
	waiting := f.onFollowed
	f.onFollowed = nil
	for _, done := range waiting {
		done()
	}
}
