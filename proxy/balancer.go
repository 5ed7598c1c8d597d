package proxy

import (
	"github.com/ringproxy/ringproxy/internal/loop"
	"github.com/ringproxy/ringproxy/internal/relay"
)

// newBalancer returns nil if clients are to stay on the workers that they are assigned.
func newBalancer(gathers bool) relay.Balancer {
	if !gathers {
		return nil
	}
	return relay.NewCPUBalancer(loop.CPUTime)
}
