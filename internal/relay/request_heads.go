package relay

import "github.com/ringproxy/ringproxy/internal/loop"

// maxHeadSize is how much of a request is kept while it is in flight.
const maxHeadSize = 256

// requestHeads is the starts of a client's requests in flight, end to end. A buffer for each call
// would cost a tenth of a pipelined GET's time in cache misses.
type requestHeads struct {
	buf      []byte
	start    int // of buf, among all that has been added
	unneeded int // bytes at the front, whose calls are over
	last     int // how much buf held when it was last released
}

// KeepHead keeps the start of the newest call's request, in case it turns out slow or its
// reply large. It must come before the request is sent.
func (call *Call) KeepHead(request []byte) {
	m := &call.client.heads
	request = request[:min(len(request), maxHeadSize)]
	if cap(m.buf)-len(m.buf) < len(request) {
		m.grow(&call.client.worker.Loop.Buffers, len(request))
	}
	call.headAt, call.headSize = m.start+len(m.buf), uint16(len(request))
	if m.buf = append(m.buf, request...); call.client.worker.largeRequests != nil && call.client.calls == 1 {
		call.client.recallLarge(request)
	}
}

func (call *Call) head() []byte {
	m := &call.client.heads
	return m.buf[call.headAt-m.start:][:call.headSize]
}

func (m *requestHeads) grow(spare *loop.Buffers, n int) {
	needed := m.buf[m.unneeded:]
	grown := append(spare.Get(max(2*len(needed)+n, m.last)), needed...)
	spare.Put(m.buf)
	m.buf, m.start, m.unneeded = grown, m.start+m.unneeded, 0
}

func (m *requestHeads) release(spare *loop.Buffers) {
	spare.Put(m.buf)
	*m = requestHeads{last: len(m.buf)}
}
