package relay

import "github.com/ringproxy/ringproxy/internal/metrics"

// An arrival is a reply of which a link has only a part so far. It counts against
// its client's limits as it comes, since one small request can ask for gigabytes.
type arrival struct {
	client *Client
	size   int
	// skipping says that the client is gone, and the reply is dropped as it comes. The
	// link stays in step, so other clients notice nothing.
	skipping bool
}

// arriving is told how much of a frame is unfinished, and returns how much of that
// the link need not keep.
func (l *Link) arriving(size int) (skipped int) {
	a := &l.arrival
	if a.client == nil && size >= accountStep && l.pending.len() > 0 && l.pending.first().call != nil {
		a.client = l.pending.first().call.client
	}
	if a.client == nil {
		return 0
	}
	a.client.incoming += size - a.size
	a.size = size
	a.client.review()
	if a.client == nil || a.client.phase != gone || size < maxInFlightBytes && !a.skipping {
		return 0
	}
	a.skipping = true
	return l.framer.Skip()
}

// arrived ends an arrival. If the reply was skipped it returns a failure in its place.
func (l *Link) arrived() (skipped *Failure) {
	a := l.arrival
	l.arrival = arrival{}
	a.client.incoming -= a.size
	if a.skipping {
		return l.worker.newFailure(metrics.ShardLost, l.shard, "its reply was dropped with the client")
	}
	return nil
}
