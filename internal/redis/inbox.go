package redis

import (
	"github.com/ringproxy/ringproxy/internal/redis/tracking"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

// openInbox is for a monitor's lines, and for the invalidations that other clients redirect here.
func (s *session) openInbox() *relay.Inbox {
	if s.inbox == nil {
		s.inbox = s.client.NewInbox(s.deliver)
	}
	return s.inbox
}

func (s *session) deliver(frame []byte) {
	switch isLine := frame[0] == '+'; {
	case isLine && !s.isMonitor:
	case isLine || s.sender.Version() == resp.V3:
		s.client.Push(frame)
	case !s.subs.IsEmpty():
		s.client.Push(tracking.AsMessage(frame))
	}
}
