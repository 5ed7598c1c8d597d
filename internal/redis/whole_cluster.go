package redis

import (
	"bytes"
	"time"

	"github.com/ringproxy/ringproxy/internal/redis/command"
	"github.com/ringproxy/ringproxy/internal/redis/sender"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

// nodesPoll is how often a request that waits for a Cluster's nodes looks whether it can go.
const nodesPoll = 5 * time.Millisecond

// waitsForNodes holds back a request that goes to nodes, and not to a slot, so that no redirect could
// correct it. It follows the client's earlier ones, and waits out a failover. If it must miss no
// master, the nodes are asked for their slots first.
func (s *session) waitsForNodes(cmd *command.Command, args [][]byte) bool {
	if s.tx != nil || s.client.Untrusted || !cmd.Accepts(len(args)) {
		return false
	}
	if !s.client.Settle() {
		return true
	}
	if s.awaitsNodes == nil {
		s.awaitsNodes = new(time.Now())
	}
	layout := s.client.Layout
	needsAll := cmd.NeedsEveryNode || cmd.Name == "scan" && s.endsScan(args[1])
	for cluster, m := range layout.SlotMaps() {
		down := m.DownFor()
		if m.State == nil || max(down, time.Since(*s.awaitsNodes)) >= layout.Config.ClusterWait {
			continue
		}
		if down > 0 {
			cluster.Whole.Doubt()
		}
		if down > 0 || needsAll && (!cluster.IsFreshAsOf(*s.awaitsNodes) || cluster.Map().Digest != m.Digest) {
			s.client.Delay(nodesPoll)
			return true
		}
	}
	return false
}

// askTwice is ask for a command that must reach every key. While a Cluster moves keys, one can go from
// a node that has not been asked yet to one that has. The second round finds it there.
func (r *request) askTwice(shards sender.Shards, merge command.Merge) {
	if !r.client.Layout.IsResharding() || r.sender.IsPlanning() {
		r.ask(shards, merge)
		return
	}
	call, kept := r.call, r.keep()
	call.Exclusive()
	again := request{session: r.session, cmd: r.cmd, args: kept.Args, wire: kept.Wire}
	r.call = r.client.Subcall(func(first relay.Outcome) {
		if first.Failed {
			call.End(first)
			return
		}
		earlier := bytes.Clone(first.Reply)
		again.call = again.client.Subcall(func(o relay.Outcome) {
			if resp.Value(o.Reply).Kind() == '*' {
				o.Reply, _ = command.Union(nil, &command.Replies{Parts: []resp.Value{earlier, o.Reply}})
			}
			call.End(o)
		})
		again.ask(shards, merge)
	})
	r.ask(shards, merge)
}
