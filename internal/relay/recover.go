package relay

import (
	"errors"

	"github.com/ringproxy/ringproxy/internal/loop"
	"github.com/ringproxy/ringproxy/internal/metrics"
)

var errPanic = errors.New("the proxy had an internal error")

// Recover makes the pool's worker on a loop safe again after a panic there, and
// must run on that loop. The culprit is the handler that was running, or nil.
//
// A link may have been left with half a transaction, or a reply taken and not
// delivered, so all are closed. A client that is still owed a reply after that
// might never get it, and is dropped.
func (p *Pool) Recover(l *loop.Loop, culprit loop.Handler) {
	for _, w := range p.workers {
		if w.Loop != l {
			continue
		}
		w.protocol.Reset()
		if c, ok := culprit.(*Client); ok && c.worker == w {
			c.Drop(metrics.Panic)
			c.dropView()
		}
		w.closeLinks(errPanic)
		for c := range w.clients {
			if c.calls > 0 {
				c.Drop(metrics.Panic)
				c.dropView()
			}
		}
	}
}
