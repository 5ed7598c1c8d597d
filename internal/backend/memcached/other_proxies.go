package memcached

import (
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/pause"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// A memcached connection has no name, so proxies find each other by a roll call: one makes this
// item, and each probe that sees it appends its proxy's name.
const (
	rollKey = migrate.OwnKeyPrefix + "roll"
	// rollTime outlasts the pause between probes.
	rollTime  = 1300 * time.Millisecond
	rollTries = 4
)

func (st *store) Proxies(ctx context.Context, shards []*topology.Shard) (names []string, err error) {
	shards = slices.DeleteFunc(slices.Clone(shards), func(shard *topology.Shard) bool { return st.isAloneOn(ctx, shard) })
	for tries := 0; len(shards) > 0; tries++ {
		if tries == rollTries {
			return nil, fmt.Errorf("shard %s: it has not kept the item by which proxies find each other", shards[0].Name)
		}
		var some []string
		if some, shards, err = st.callRoll(ctx, shards); err != nil {
			return nil, err
		}
		names = append(names, some...)
	}
	return names, nil
}

// callRoll also returns the shards whose roll has not lasted, as when another caller has ended it.
func (st *store) callRoll(ctx context.Context, shards []*topology.Shard) (names []string, again []*topology.Shard, err error) {
	caller := rand.Text()
	for _, shard := range shards {
		// A call that is under way is joined.
		p := new(pipeline).set(rollKey, nil, "ME").set(rollKey, []byte(caller+" "), "MA").meta("mg", rollKey, "T3")
		if _, err := st.exchange(ctx, shard, p, "HD", "NS", "EN"); err != nil {
			return nil, nil, fmt.Errorf("shard %s: %s", shard.Name, topology.Cause(err))
		}
	}
	if !pause.For(ctx, rollTime) {
		return nil, nil, ctx.Err()
	}
	for _, shard := range shards {
		answers, err := st.exchange(ctx, shard, meta("mg", rollKey, "v").meta("md", rollKey, ""), "VA", "EN", "HD", "NF")
		if err != nil {
			return nil, nil, fmt.Errorf("shard %s: %s", shard.Name, topology.Cause(err))
		}
		roll := strings.Fields(string(answers[0].data))
		if !slices.Contains(roll, caller) {
			again = append(again, shard)
		}
		names = append(names, slices.DeleteFunc(roll, func(name string) bool { return !migrate.IsProxyName(name) })...)
	}
	return names, again, nil
}

// isAloneOn saves the wait where every connection that a shard has is this proxy's.
func (st *store) isAloneOn(ctx context.Context, shard *topology.Shard) bool {
	conns, err := st.stats(ctx, shard, "stats conns")
	seen := 0
	for name, value := range conns {
		fd, isAddress := strings.CutSuffix(name, ":addr")
		if !isAddress || conns[fd+":state"] == "conn_listening" || strings.HasPrefix(value, "udp") {
			continue
		}
		if _, address, _ := strings.Cut(value, ":"); !shard.HasDialledFrom(address) {
			return false
		}
		seen++
	}
	return err == nil && seen > 0
}
