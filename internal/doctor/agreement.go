package doctor

import (
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/fleet"
	"github.com/ringproxy/ringproxy/internal/topology"
)

func (e *exam) checkSentinels(ctx context.Context) {
	views := e.backend.AskSentinels(ctx, e.layout)
	for _, view := range views {
		if view.Err != nil {
			e.find(Problem, "sentinel", nil, "the Sentinel at "+view.Addr+" is of no help: "+topology.Cause(view.Err), "start it, or correct sentinel.addrs and the shards' master names")
		}
	}
	for _, shard := range e.layout.Shards {
		var said, masters []string
		for _, view := range views {
			if master := view.Masters[shard.Name]; master != "" {
				said, masters = append(said, view.Addr+" names "+master), append(masters, master)
			}
		}
		if len(slices.Compact(masters)) > 1 {
			e.find(Problem, "sentinel", shard, "the Sentinels do not agree on its master: "+strings.Join(said, "; "),
				"ask again if a failover is under way; otherwise have the wrong one monitor the right master")
		}
	}
}

// checkEtcd is given each pool's plan.
func checkEtcd(ctx context.Context, cfg config.Etcd, plans map[string]topology.Plan) (findings []Finding) {
	find := func(pool, text, remedy string) {
		findings = append(findings, Finding{Level: Problem, Check: "etcd", Pool: pool, Text: text, Remedy: remedy})
	}
	pools := slices.Sorted(maps.Keys(plans))
	var first *fleet.View
	for _, endpoint := range cfg.Endpoints {
		switch view, err := fleet.Inspect(ctx, cfg, endpoint, pools); {
		case err != nil:
			find("", "etcd does not answer at "+endpoint+": "+err.Error(), "start it, see that most of its members are up, or correct the etcd section")
		case first == nil:
			first = view
		case view.ClusterID != first.ClusterID:
			find("", "etcd at "+endpoint+" is not of the same cluster as the endpoints before it", "list the members of only one cluster")
		}
	}
	for _, pool := range pools {
		if first != nil && first.States[pool].To != "" && !plans[pool].Covers(first.States[pool].Plan) {
			find(pool, "its fleet uses the placement "+first.States[pool].To+", which this file does not describe, so a proxy with it would serve no key",
				"use the file that the fleet's proxies have")
		}
	}
	return findings
}
