package relay

import "hash/maphash"

const (
	// maxSharedRead is the longest request that is worth hashing.
	maxSharedRead = 512
	// A link remembers so many of its latest reads. One that is frequent outlasts the rest.
	recentReads = 64
)

var readSeed = maphash.MakeSeed()

// A recentRead is one that a link has queued, and may have sent since.
type recentRead struct {
	hash   uint64
	end    int64  // see pending
	number uint64 // among the worker's requests
}

// sharers are the requests that get another's reply, in the order in which they came.
type sharers struct{ list []recipient }

// Read is Send for a request that changes nothing, and whose reply depends only on the data. If the
// same one is queued and has not left, both get its reply, and Read reports true.
//
// That reply is made after both requests arrived, so it is never stale. The shard also runs a
// client's requests in order, since a read never shares one that is ahead of its client's last.
func (l *Link) Read(request []byte, to Receiver, call *Call, part int) (isShared bool) {
	w, c := l.worker, call.client
	if !w.coalesces || l.leased || len(request) > maxSharedRead {
		l.Send(request, to, call, part)
		return false
	}
	if l.reads == nil {
		l.reads = new([recentReads]recentRead)
	}
	hash := maphash.Bytes(readSeed, request)
	r := &l.reads[hash%recentReads]
	if r.hash == hash && r.number >= c.lastSent && l.failure == nil && l.conn != nil && l.conn.IsQueued(request, r.end) {
		c.lastSent = r.number
		w.addSharer(l.pending.endingAt(r.end), recipient{to, call, part})
		return true
	}
	l.Send(request, to, call, part)
	*r = recentRead{hash, l.queued, w.sent}
	return false
}

func (w *Worker) addSharer(p *pending, r recipient) {
	if last := len(w.spareSharers) - 1; p.sharers == nil && last >= 0 {
		p.sharers, w.spareSharers = w.spareSharers[last], w.spareSharers[:last]
	} else if p.sharers == nil {
		p.sharers = new(sharers)
	}
	p.sharers.list = append(p.sharers.list, r)
	w.Counters.Coalesced++
}

func (w *Worker) answerSharers(s *sharers, reply []byte, failure *Failure) {
	for _, r := range s.list {
		r.to.Receive(r.call, r.part, reply, failure)
	}
	if clear(s.list); len(w.spareSharers) < recentReads && cap(s.list) <= maxIdleQueue {
		s.list = s.list[:0]
		w.spareSharers = append(w.spareSharers, s)
	}
}

// reader returns a client that waits for the reply, and if possible one that is still there.
func (p *pending) reader() *Client {
	c := p.call.client
	for i := 0; c.phase == gone && p.sharers != nil && i < len(p.sharers.list); i++ {
		c = p.sharers.list[i].call.client
	}
	return c
}
