package memcached

import (
	"context"
	"strconv"
	"time"

	"github.com/ringproxy/ringproxy/internal/abilities"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// Examine implements backend.Examiner. memcached has no id, so its Identity is its process's number and port, and when that began.
func (b Backend) Examine(ctx context.Context, shard *topology.Shard, timeout time.Duration, _ []string) (facts abilities.Facts, err error) {
	p := &probe{shard: shard, learner: forgetful{}}
	defer p.Close()
	if err := p.Check(ctx, timeout); err != nil {
		return facts, err
	}
	st := b.NewStore(timeout, "").(*store)
	defer st.Close()
	stats, _ := st.stats(ctx, shard, "stats") // a proxy in front of it may have none
	settings, _ := st.stats(ctx, shard, "stats settings")
	number := func(name string) int { n, _ := strconv.Atoi(stats[name]); return n }
	facts.Version, facts.Clients, facts.MaxClients = stats["version"], number("curr_connections"), number("max_connections")
	if stats["pid"] != "" && stats["pid"] != "1" { // which any container's can be
		facts.Identity = stats["pid"] + " " + settings["tcpport"] + " " + strconv.Itoa(number("time")-number("uptime"))
	}
	return facts, nil
}

// AskSentinels implements backend.Examiner.
func (Backend) AskSentinels(context.Context, *topology.Layout) []abilities.SentinelView { return nil }

type forgetful struct{}

func (forgetful) Learn(string, abilities.Shard) {}
func (forgetful) Forget(string)                 {}
