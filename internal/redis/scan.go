package redis

import (
	"fmt"
	"strconv"

	"github.com/cespare/xxhash/v2"

	"github.com/ringproxy/ringproxy/internal/redis/sender"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// A cursor is a shard's own cursor with a position in the bits below it. It stays under 2^53
// because some clients keep it in a float. A shard's that is too long has a ticket in its place.
//
// A position holds the number of shards scanned so far, and a stamp of what the cursor depends on:
// the layout, and the server that gave the shard's own cursor. A cursor with the wrong stamp starts
// the scan again, since a scan may repeat keys and must not miss any.
//
// While keys move the shards are scanned twice over. A key that the first round misses has moved
// during it, and stays put for the second.
//
// A Cluster moves keys without notice. So its scan has a last step, which checks that no slot has
// moved. If one has, it goes on to two further rounds, and a check only that the nodes are the same.
const (
	positionBits = 21
	cursorLimit  = 1 << 53
)

// A scan is one request of SCAN, HSCAN, SSCAN or ZSCAN.
type scan struct {
	session *session
	shard   *topology.Shard
	// These are the parts of the stamp that come from the layout. The second is only for the first pass.
	layout, slots uint64
	// The steps are the shards of a whole scan. A key's own scan has one.
	step, steps uint64
	// firstCheck is the step that ends a Cluster's first pass, or 0.
	firstCheck uint64
	own, stamp uint64
	isOfOneKey bool
}

// stampFor is never 0, so neither is a cursor. The start of a step needs no server.
func (s *scan) stampFor(step, own uint64, server topology.ServerID) uint64 {
	sum := s.layout
	if own != 0 {
		sum ^= uint64(server)
	}
	if own >= firstTicket { // a ticket that was forgotten can be given out again
		sum += own
	}
	if step <= s.firstCheck {
		sum ^= s.slots
	}
	return 1 + sum%(1<<positionBits/s.steps-1)
}

func (s *scan) cursor(step, own uint64, server topology.ServerID) uint64 {
	return s.session.w.service.cursors.shorten(own)<<positionBits + s.stampFor(step, own, server)*s.steps + step
}

// restart is the step at which a scan starts again.
func (s *scan) restart() uint64 { return s.firstCheck + min(s.firstCheck, 1) }

func (s *scan) resume(cursor uint64) {
	position := cursor % (1 << positionBits)
	s.own, s.stamp, s.step = s.session.w.service.cursors.lengthen(cursor>>positionBits), position/s.steps, position%s.steps
	if s.own == 0 && cursor != 0 && (cursor>>positionBits != 0 || s.stamp != s.stampFor(s.step, 0, 0)) {
		s.step = s.restart()
	}
}

func (s *scan) isCheck() bool {
	return s.firstCheck > 0 && (s.step == s.firstCheck || s.step == s.steps-1)
}

// newScan returns that of a whole database, and the shard of its step.
func (s *session) newScan(cursor uint64) (_ *scan, shard int) {
	layout, shards := s.client.Layout, s.sender.DatabaseShards()
	count := uint64(shards.End - shards.First)
	sc := &scan{session: s, layout: xxhash.Sum64String(topology.Mark{Plan: layout.Plan()}.String()), steps: count}
	if layout.Mover != nil {
		sc.steps *= 2
	}
	for _, m := range layout.SlotMaps() {
		sc.layout ^= xxhash.Sum64(fmt.Append(nil, m.Nodes))
		sc.slots ^= m.Digest
	}
	if layout.SlotMaps() != nil {
		sc.firstCheck, sc.steps = sc.steps, 3*sc.steps+2
	}
	if sc.resume(cursor); sc.step <= sc.firstCheck && layout.IsResharding() {
		sc.step, sc.own = sc.restart(), 0
	}
	done := sc.step
	if done >= sc.restart() {
		done -= sc.restart()
	}
	return sc, shards.First + int(done%count)
}

// endsScan reports whether SCAN would give this cursor no further one, and no keys.
func (s *session) endsScan(text []byte) bool {
	cursor, _ := strconv.ParseUint(string(text), 10, 64)
	sc, _ := s.newScan(cursor)
	return sc.isCheck()
}

func (r *request) scan() {
	cursor, err := strconv.ParseUint(string(r.args[1]), 10, 64)
	if err != nil {
		r.reject("ERR invalid cursor")
		return
	}
	if s, shard := r.newScan(cursor); s.isCheck() {
		s.answer(r.call, 0, resp.AppendArray(nil, 0))
	} else {
		r.sendScan(s, sender.AtShard(shard), 1)
	}
}

// scanKey passes on a cursor that cannot be one of the proxy's. Some servers use all 64 bits, or text.
func (r *request) scanKey() {
	dest := r.sender.ToRead(r.args[1])
	cursor, err := strconv.ParseUint(string(r.args[2]), 10, 64)
	if err != nil || cursor >= cursorLimit {
		r.sender.Send(dest, r.wire, r.w, r.call, partPlain)
		return
	}
	s := &scan{session: r.session, steps: 1, isOfOneKey: true}
	s.resume(cursor)
	r.sendScan(s, dest, 2)
}

func (r *request) sendScan(s *scan, dest sender.Dest, cursorAt int) {
	s.shard, r.args[cursorAt] = r.client.Layout.Shards[dest.Shard], strconv.AppendUint(nil, s.own, 10)
	r.send(dest, resp.AppendCommand(nil, r.args...), s, 0)
}

// Receive implements relay.Receiver.
func (s *scan) Receive(call *relay.Call, _ int, reply []byte, failure *relay.Failure) {
	if shardlink.PassError(call, reply, failure) {
		return
	}
	server := s.session.w.AnsweringServer(s.shard)
	n, items := resp.Value(reply).Items()
	first, page := resp.Next(items)
	next, err := strconv.ParseUint(first.String(), 10, 64)
	switch {
	case s.own != 0 && s.stamp != s.stampFor(s.step, s.own, server):
		next, page = s.cursor(s.restart(), 0, 0), resp.AppendArray(nil, 0)
	case s.isOfOneKey && (err != nil || next >= cursorLimit):
		call.Finish(reply)
		return
	case n != 2 || err != nil:
		shardlink.FailUnexpected(call, s.shard.Name)
		return
	case next != 0:
		next = s.cursor(s.step, next, server)
	case s.step+1 < s.steps:
		next = s.cursor(s.step+1, 0, 0)
	}
	if !s.isOfOneKey {
		page = s.session.visibleKeys(page)
	}
	s.answer(call, next, page)
}

func (s *scan) answer(call *relay.Call, next uint64, page []byte) {
	to := &s.session.sender
	to.Finish(call, append(resp.AppendBulk(resp.AppendArray(to.Buffer(), 2), strconv.FormatUint(next, 10)), page...))
}
