// Package serverinfo makes the replies in which a pool describes itself as one server: INFO, CONFIG GET
// and SLOWLOG. It knows nothing of sessions, and runs on the loop of the client that asks.
package serverinfo

import (
	"time"

	"github.com/ringproxy/ringproxy/internal/abilities"
)

// A Server is the one that a pool passes for. It is immutable.
type Server struct {
	Pool, ProxyVersion, RunID string
	Started                   time.Time
	// These hold for all of its shards.
	Version            abilities.Version
	Databases, MaxBulk int
	// ShowsAllSettings says that the pool allows CONFIG GET.
	ShowsAllSettings bool
}
