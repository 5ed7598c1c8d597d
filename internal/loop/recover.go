package loop

import "runtime/debug"

// A PanicFunc is told of a panic on the loop, and of the handler that was running if
// one was. It must leave things safe to go on with.
type PanicFunc func(culprit Handler, value any, stack []byte)

// contain is deferred round each call out of the loop, so that a panic leaves the
// loop's own lists whole. Without OnPanic it lets the panic through.
func (l *Loop) contain(c *Conn) {
	if l.OnPanic == nil {
		return
	}
	value := recover()
	if value == nil {
		return
	}
	var culprit Handler
	if c != nil {
		if s, ok := c.handler.(*tlsSocket); ok {
			c.Close()
			c = s.plain
		}
		// Nobody knows how much of its input was used.
		culprit, c.offering = c.handler, false
		c.Close()
	}
	l.OnPanic(culprit, value, debug.Stack())
}

func (l *Loop) run(f func()) {
	defer l.contain(nil)
	f()
}
