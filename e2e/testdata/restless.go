package proxy

import (
	"time"

	"github.com/ringproxy/ringproxy/internal/relay"
)

// restless stands in for proxy/balancer.go, and makes clients change worker as often as they may.
type restless struct{}

func (restless) Choose(_ time.Duration, current, _, workers int) int { return (current + 1) % workers }

func newBalancer(bool) relay.Balancer { return restless{} }
