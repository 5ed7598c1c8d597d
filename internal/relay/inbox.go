package relay

import (
	"sync"

	"github.com/ringproxy/ringproxy/internal/metrics"
)

// An Inbox takes frames for a client from any loop. Its session must not be plain while it has one.
type Inbox struct {
	client  *Client
	worker  *Worker
	deliver func(frame []byte)

	mu       sync.Mutex
	frames   [][]byte
	size     int64
	limit    int64
	isClosed bool
}

// NewInbox returns one that calls deliver on the client's loop.
func (c *Client) NewInbox(deliver func(frame []byte)) *Inbox {
	return &Inbox{client: c, worker: c.worker, deliver: deliver, limit: int64(c.Layout.Config.Limits.ClientMessages)}
}

// Put keeps the frame, which must not change. It reports false if the client has gone. A client whose
// loop falls too far behind is dropped.
func (in *Inbox) Put(frame []byte) bool {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.isClosed {
		return false
	}
	if in.size == 0 {
		in.worker.Loop.Post(in.empty)
	}
	if in.size += int64(len(frame)); in.size <= in.limit {
		in.frames = append(in.frames, frame)
	}
	return true
}

func (in *Inbox) empty() {
	in.mu.Lock()
	frames, hasOverflowed := in.frames, in.size > in.limit
	in.frames, in.size, in.limit = nil, 0, int64(in.client.Layout.Config.Limits.ClientMessages)
	in.mu.Unlock()
	if hasOverflowed {
		in.client.Drop(metrics.MessageLimit)
	}
	for _, frame := range frames {
		if in.client.phase != gone {
			in.deliver(frame)
		}
	}
}

// Close is for a client that is leaving. The inbox may be nil.
func (in *Inbox) Close() {
	if in != nil {
		in.mu.Lock()
		defer in.mu.Unlock()
		in.isClosed = true
	}
}
