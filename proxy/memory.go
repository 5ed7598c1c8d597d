package proxy

import (
	"math"
	"runtime/debug"
	"runtime/metrics"
	"time"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/listen"
	"github.com/ringproxy/ringproxy/internal/pause"
	"github.com/ringproxy/ringproxy/internal/relay"
)

const (
	// Memory is given back at the first tick with little allocation after a burst.
	// Left to itself, an idle Go program keeps it for minutes.
	trimTick   = 2 * time.Second
	burstBytes = 8 << 20
	quietBytes = 1 << 20
)

// guardMemory enforces limits.memory, and gives memory back after a burst.
func (p *Proxy) guardMemory() {
	ticker := time.NewTimer(pause.Beat(trimTick))
	defer ticker.Stop()
	var heldPeak int64
	trimmed := allocated()
	for previous := trimmed; ; {
		select {
		case <-p.running.Done():
			return
		case <-p.budget.Exceeded():
			for _, over := p.budget.Memory(); over && relay.DropLargest(p.setup.Load().relays()); {
				_, over = p.budget.Memory()
			}
		case <-ticker.C:
			now := allocated()
			held, _ := p.budget.Memory()
			heldPeak = max(heldPeak, held)
			if now-previous < quietBytes && (now-trimmed > burstBytes || heldPeak-held > burstBytes) {
				for _, l := range p.loops {
					l.Call(l.Buffers.Trim)
				}
				debug.FreeOSMemory()
				trimmed, heldPeak = now, held
			}
			previous = now
			ticker.Reset(pause.Beat(trimTick))
		}
	}
}

func allocated() uint64 {
	sample := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}}
	metrics.Read(sample)
	return sample[0].Value.Uint64()
}

// socketAllowance is how many descriptors clients and leases may have. The rest are
// kept for shared links, probes and the admin port, so that a flood of clients cannot
// cut the proxy off from its shards.
func socketAllowance(cfg *config.Config, workers int) int {
	limit := listen.DescriptorLimit()
	if limit == 0 {
		return math.MaxInt
	}
	const linksPerShard = 5 // for each worker: two modes, each with a spare, and one for large values
	const assumedNodes = 32 // of a Cluster, which has yet to tell
	reserve := 32 + 2*workers
	for _, pool := range cfg.Pools {
		shards := len(pool.Shards) + min(len(pool.Cluster), 1)*assumedNodes
		reserve += 1 + 2*len(pool.Sentinel.Addrs) + shards*(3+linksPerShard*workers)
	}
	return limit - min(reserve, limit*3/4)
}
