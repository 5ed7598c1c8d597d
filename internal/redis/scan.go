package redis

import (
	"strconv"

	"github.com/cespare/xxhash/v2"

	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// A cursor is a shard's own cursor with a position in the bits below it. It stays under 2^53
// because some clients keep it in a float.
//
// A position holds the number of shards scanned so far, and a stamp of what the cursor depends on:
// the layout, and the server that gave the shard's own cursor. A cursor with the wrong stamp starts
// the scan again, since a scan may repeat keys and must not miss any.
//
// While keys move the shards are scanned twice over. A key that the first round misses has moved
// during it, and stays put for the second.
const (
	positionBits   = 21
	cursorLimit    = 1 << 53
	maxShardCursor = cursorLimit>>positionBits - 1
)

// A scan is one request of SCAN, HSCAN, SSCAN or ZSCAN.
type scan struct {
	session *session
	shard   *topology.Shard
	layout  uint64 // the part of the stamp that comes from it
	// The steps are the shards of a whole scan. A key's own scan has one.
	step, steps uint64
	own, stamp  uint64
	isOfOneKey  bool
}

// stampFor is never 0, so neither is a cursor. The start of a step needs no server.
func (s *scan) stampFor(own uint64, server topology.ServerID) uint64 {
	if own == 0 {
		server = 0
	}
	return 1 + (s.layout^uint64(server))%(1<<positionBits/s.steps-1)
}

func (s *scan) cursor(step, own uint64, server topology.ServerID) uint64 {
	return own<<positionBits + s.stampFor(own, server)*s.steps + step
}

func (s *scan) resume(cursor uint64) {
	position := cursor % (1 << positionBits)
	s.own, s.stamp, s.step = cursor>>positionBits, position/s.steps, position%s.steps
	if s.own == 0 && s.stamp != s.stampFor(0, 0) {
		s.step = 0
	}
}

func (r *request) scan() {
	cursor, err := strconv.ParseUint(string(r.args[1]), 10, 64)
	if err != nil {
		r.reject("ERR invalid cursor")
		return
	}
	layout, shards := r.client.Layout, r.sender.DatabaseShards()
	count := uint64(shards.End - shards.First)
	s := &scan{session: r.session, layout: xxhash.Sum64String(topology.Mark{Plan: layout.Plan()}.String()), steps: count}
	if layout.Mover != nil {
		s.steps *= 2
	}
	s.resume(cursor)
	r.sendScan(s, shards.First+int(s.step%count), 1)
}

// scanKey passes on a cursor that cannot be one of the proxy's. Some servers use all 64 bits, or text.
func (r *request) scanKey() {
	shard := r.sender.Locate(r.args[1])
	cursor, err := strconv.ParseUint(string(r.args[2]), 10, 64)
	if err != nil || cursor >= cursorLimit {
		r.sender.Send(shard, r.wire, r.w, r.call, partPlain)
		return
	}
	s := &scan{session: r.session, steps: 1, isOfOneKey: true}
	s.resume(cursor)
	r.sendScan(s, shard, 2)
}

func (r *request) sendScan(s *scan, shard, cursorAt int) {
	s.shard, r.args[cursorAt] = r.client.Layout.Shards[shard], strconv.AppendUint(nil, s.own, 10)
	r.send(shard, resp.AppendCommand(nil, r.args...), s, 0)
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
	case s.own != 0 && s.stamp != s.stampFor(s.own, server):
		next, page = s.cursor(0, 0, 0), resp.AppendArray(nil, 0)
	case s.isOfOneKey && (err != nil || next >= cursorLimit):
		call.Finish(reply)
		return
	case n != 2 || err != nil:
		shardlink.FailUnexpected(call, s.shard.Name)
		return
	case next > maxShardCursor:
		shardlink.Fail(call, metrics.Refused, "ERR shard '"+s.shard.Name+"' gave a SCAN cursor too large for ringproxy's; scan that shard directly")
		return
	case next != 0:
		next = s.cursor(s.step, next, server)
	case s.step+1 < s.steps:
		next = s.cursor(s.step+1, 0, 0)
	}
	sender := &s.session.sender
	sender.Finish(call, append(resp.AppendBulk(resp.AppendArray(sender.Buffer(), 2), strconv.FormatUint(next, 10)), page...))
}
