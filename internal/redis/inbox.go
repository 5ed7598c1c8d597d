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

// stopBeingTarget has those who redirect here told that their target has gone. The client must not be a monitor.
func (s *session) stopBeingTarget() {
	if s.isTarget {
		s.inbox.Close()
		// Frames may still be on their way to this loop, so a new inbox keeps the client here.
		s.inbox, s.isTarget = s.client.NewInbox(s.deliver), false
		s.deliver(tracking.PushInvalidateAll)
	}
}

func (s *session) deliver(frame []byte) {
	isLine := frame[0] == '+'
	if !isLine && s.sender.Rights != nil { // it may have been put here before its user changed
		frame = tracking.Visible(frame, s.sender.Rights)
	}
	switch {
	case frame == nil || isLine && !s.isMonitor:
	case isLine || s.sender.Version() == resp.V3:
		s.client.Push(frame)
	case !s.subs.IsEmpty():
		s.client.Push(tracking.AsMessage(frame))
	}
}
