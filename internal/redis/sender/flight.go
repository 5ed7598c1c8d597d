package sender

import (
	"fmt"
	"time"

	"github.com/ringproxy/ringproxy/internal/loop"
	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

const (
	maxSpareTries = 16 << 10
	// A try follows this many redirects at once. After that its pauses double between the two bounds.
	promptHops             = 2
	minBackoff, maxBackoff = 2 * time.Millisecond, 50 * time.Millisecond
)

// A try is a request for a Cluster's slot, kept until a node has run it.
type try struct {
	s    *Sender
	to   relay.Receiver
	call *relay.Call
	part int
	node *topology.Shard // that has it, or had it last; nil if it has not been sent
	slot uint16

	onlyReads, isRepeatable bool
	// holds says that it must end before a later try for its slot is sent.
	holds  bool
	isOut  bool // at a node
	isLate bool // it is not on its client's path

	earlier, later *try // among its client's
	nextInLane     *try
	setback        *setback

	// It has one of these.
	carry Carrier
	wire  []byte
	short [64]byte // which saves most a buffer
}

// A setback is why a try has not been run yet.
type setback struct {
	shardlink.Redirect
	reply   []byte
	failure *relay.Failure
	since   time.Duration
	count   int
	pause   *loop.Timer
	// isFinal says that it must not be sent again, as a later request has got past it.
	isFinal bool
}

func (s *Sender) newTry(dest Dest, slot int, to relay.Receiver, call *relay.Call, part int) *try {
	var t *try
	if last := len(s.scratch.tries) - 1; last >= 0 {
		t, s.scratch.tries = s.scratch.tries[last], s.scratch.tries[:last]
	} else {
		t = new(try)
	}
	t.s, t.to, t.call, t.part = s, to, call, part
	t.slot, t.onlyReads, t.isRepeatable, t.holds = uint16(slot), dest.OnlyReads, dest.IsRepeatable, !dest.HasOneKey
	if t.earlier = s.newest; t.earlier != nil {
		t.earlier.later = t
	}
	s.newest = t
	return t
}

func (t *try) keep(wire []byte) {
	if len(wire) <= len(t.short) {
		t.wire = t.short[:copy(t.short[:], wire)]
	} else {
		t.wire = t.s.Client.Worker().Loop.Buffers.Copy(wire)
	}
}

// launch sends a new try, unless it must wait in its lane.
func (t *try) launch(shard int) {
	s := t.s
	switch {
	case s.lanes != nil:
		s.join(t)
	case t.earlier != nil && t.earlier.holds:
		s.openLanes()
	default:
		t.sendOnPath(shard)
		return
	}
	if first, _ := s.lanes[t.slot].next(); first == t {
		t.sendOnPath(shard)
	} else {
		t.isLate = s.tracker != nil // its CLIENT CACHING will have lapsed
	}
}

func (t *try) sendOnPath(shard int) {
	t.node, t.isOut = t.s.Client.Layout.Shards[shard], true
	link, failure := t.s.Link(shard)
	if failure != nil {
		t.Receive(nil, 0, failure.Reply, failure)
	} else {
		t.sendOn(link, Approach{tracker: t.s.tracker})
	}
}

func (t *try) sendOn(link *relay.Link, how Approach) {
	if t.carry != nil {
		t.carry(link, how, t, t.call, 0)
		return
	}
	how.Prepare(link)
	sendOrRead(link, t.isRepeatable && !how.isAsking, t.wire, t, t.call, 0)
}

// slots returns the newest map of the Cluster, which the client can take up only when its tries have ended.
func (s *Sender) slots() *topology.SlotMap {
	own := s.Client.Layout.Slots()
	if m := s.Client.Worker().Layout.SlotMaps()[own.Nodes[0].Cluster]; m != nil {
		return m
	}
	return own
}

// sendLate is for a try that has no other of its lane in flight, and so can take any link.
func (t *try) sendLate() {
	m, from := t.s.slots(), t.node
	t.node, t.isOut, t.holds, t.isLate = m.Owner(int(t.slot)), true, true, true
	var how Approach
	if b := t.setback; b != nil && b.Port != "" {
		if named := m.NodeAt(b.Address(from.Name)); named != nil {
			t.node, how.isAsking = named, b.Kind == metrics.Ask
		}
	}
	link, failure := t.s.Client.SharedLinkTo(t.node)
	if failure != nil {
		t.Receive(nil, 0, failure.Reply, failure)
	} else {
		t.sendOn(link, how)
	}
}

// Receive implements relay.Receiver.
func (t *try) Receive(_ *relay.Call, _ int, reply []byte, failure *relay.Failure) {
	if t.isOut = false; reply[0] != '-' || !t.setBack(reply, failure) {
		t.end(reply, failure, failure == nil || failure.Reason == metrics.ShardLost)
	}
}

// setBack reports whether the outcome is one after which the request can be sent again.
func (t *try) setBack(reply []byte, failure *relay.Failure) bool {
	s, w := t.s, t.s.Client.Worker()
	redirect, ok := shardlink.ReadRedirect(reply)
	if failure != nil {
		t.node.Doubt()
		redirect, ok = shardlink.Redirect{Kind: metrics.Unavailable}, failure.Reason == metrics.ShardDown || t.onlyReads
	}
	if !ok || redirect.Port != "" && redirect.Slot != int(t.slot) {
		return false
	}
	w.Counters.Redirects[redirect.Kind]++
	if redirect.Kind != metrics.Ask || t.setback != nil || !s.slots().IsResharding() {
		t.node.Doubt()
	}
	if t.setback == nil {
		slot := t.slot
		t.setback = &setback{since: w.Loop.Now(), pause: w.Loop.NewTimer(func() { s.advance(slot) })}
	}
	b := t.setback
	b.Redirect, b.reply, b.failure, b.count, t.holds = redirect, append(b.reply[:0], reply...), failure, b.count+1, true
	b.isFinal = w.Loop.Now()-b.since >= s.Client.Layout.Config.ClusterWait || !s.MayRecover(t.node, failure) && redirect.Kind == metrics.Unavailable
	if !b.isFinal && (b.Port == "" || b.count > promptHops) {
		b.pause.Set(min(minBackoff<<min(b.count-1, 8), maxBackoff))
	}
	s.openLanes()
	s.advance(t.slot)
	return true
}

// MayRecover reports whether it is worth waiting for a Cluster after a node's failure, or after its
// CLUSTERDOWN if there is none.
func (s *Sender) MayRecover(node *topology.Shard, failure *relay.Failure) bool {
	m := node.Cluster.Map()
	down := node.DownFor()
	if failure == nil {
		down = max(m.DownFor(), node.Cluster.Whole.DownFor())
	}
	return m.State != nil && s.db == 0 && down < s.Client.Layout.Config.ClusterWait && !s.Client.Worker().IsUnsure()
}

// giveUp keeps the Cluster's own errors from a client, which knows of no Cluster.
func (t *try) giveUp() {
	b := t.setback
	if b.failure == nil {
		cause := map[metrics.Redirect]string{
			metrics.Moved: "it has moved", metrics.Ask: "it is moving to another node",
			metrics.TryAgain: "it is moving, and the keys are not all on one node", metrics.Unavailable: "the Cluster is down",
		}[b.Kind]
		b.reply = resp.AppendError(nil, fmt.Sprintf("SHARDDOWN slot %d is unavailable (%s); the request was not run", t.slot, cause))
		b.failure = &relay.Failure{Reason: metrics.ShardDown, Shard: t.node.Name, Cause: cause, Reply: b.reply}
	}
	t.end(b.reply, b.failure, false)
}

// end takes the try out of flight before it answers, since the client may then change worker.
func (t *try) end(reply []byte, failure *relay.Failure, mayHaveRun bool) {
	s, to, call, part, slot := t.s, t.to, t.call, t.part, t.slot
	isUntracked := t.isLate && s.tracker != nil && (t.onlyReads || !s.isWaiting)
	if s.lanes != nil {
		s.leave(t, mayHaveRun)
	}
	if t.later == nil {
		s.newest = t.earlier
	} else {
		t.later.earlier = t.earlier
	}
	if t.earlier != nil {
		t.earlier.later = t.later
	}
	if s.newest == nil && s.lanes != nil {
		s.lanes, s.scratch.lanes = nil, s.lanes
	}
	if len(t.wire) > len(t.short) {
		s.Client.Worker().Loop.Buffers.Put(t.wire)
	}
	if t.setback != nil {
		t.setback.pause.Stop()
	}
	t.s, t.to, t.call, t.node, t.earlier, t.later, t.setback, t.carry, t.wire, t.isLate = nil, nil, nil, nil, nil, nil, nil, nil, nil, false
	if len(s.scratch.tries) < maxSpareTries {
		s.scratch.tries = append(s.scratch.tries, t)
	}
	to.Receive(call, part, reply, failure)
	if isUntracked && s.tracker != nil {
		s.tracker.InvalidateAll()
	}
	if s.lanes != nil {
		s.advance(slot)
	}
}
