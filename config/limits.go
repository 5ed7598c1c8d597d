package config

import (
	"cmp"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// A Size is a number of bytes. In a file it has a unit, as in 64MiB.
type Size int64

// ProcessLimits bound what the clients of all pools can use together.
type ProcessLimits struct {
	Clients int `yaml:"clients" min:"1"`
	// Memory is for requests and replies in the proxy. Past it, the clients that
	// hold the most are dropped.
	Memory Size `yaml:"memory"`
}

// PoolLimits bound what a pool's clients can use.
type PoolLimits struct {
	// A client is dropped with more than these of requests not yet answered, of
	// replies not yet read, and of messages and invalidations not yet read.
	ClientRequests Size `yaml:"client_requests"`
	ClientReplies  Size `yaml:"client_replies"`
	ClientMessages Size `yaml:"client_messages"`
	// LeasesPerShard is the most private links in use to one shard.
	LeasesPerShard int `yaml:"leases_per_shard" min:"1"`
	// LoginTimeout is how long a client has for the TLS handshake, and then for AUTH.
	LoginTimeout time.Duration `yaml:"login_timeout"`
}

func (l ProcessLimits) withDefaults() ProcessLimits {
	return ProcessLimits{Clients: cmp.Or(l.Clients, 100_000), Memory: cmp.Or(l.Memory, 4<<30)}
}

func (l PoolLimits) withDefaults() PoolLimits {
	return PoolLimits{
		ClientRequests: cmp.Or(l.ClientRequests, 1<<30),
		ClientReplies:  cmp.Or(l.ClientReplies, 2<<30),
		ClientMessages: cmp.Or(l.ClientMessages, 32<<20),
		// This leaves room under the 10,000 clients that Redis takes by default.
		LeasesPerShard: cmp.Or(l.LeasesPerShard, 8000),
		LoginTimeout:   cmp.Or(l.LoginTimeout, 10*time.Second),
	}
}

var sizeText = regexp.MustCompile(`(?i)^(\d+(?:\.\d+)?) ?(?:([kmgt])i?b?|b)$`)

// parseSize takes every unit as a power of 1,024, as Redis does "mb".
func parseSize(text string) (Size, error) {
	m := sizeText.FindStringSubmatch(text)
	if m == nil {
		return 0, fmt.Errorf("%q is not a size with a unit; write one such as 512KiB, 64MiB or 1GiB", text)
	}
	n, _ := strconv.ParseFloat(m[1], 64) // the pattern has checked it
	if m[2] != "" {
		n = math.Ldexp(n, 10*(1+strings.Index("kmgt", strings.ToLower(m[2]))))
	}
	if n < 64<<10 || n > 1<<50 {
		return 0, fmt.Errorf("%s is out of range; it must be from 64KiB to 1024TiB", text)
	}
	return Size(n), nil
}
