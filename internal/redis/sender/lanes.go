package sender

import "github.com/ringproxy/ringproxy/internal/metrics"

// A lane is a client's tries for one slot, in its order. They keep that order on any key:
//
//   - A node answers a link's requests in turn, and those on one key alike: it runs them all, or
//     redirects them all. So tries with one key each are pipelined.
//   - A node may turn away a request with several keys, and run the next. So such a try holds its lane.
//   - A try that is set back holds its lane. It goes again once none is in flight, alone.
//
// A client has no lanes until a try is set back, or comes after one that holds. They last until it
// has none in flight.
type lane struct {
	first, last *try
}

func (s *Sender) openLanes() {
	if s.lanes != nil {
		return
	}
	if s.lanes, s.scratch.lanes = s.scratch.lanes, nil; s.lanes == nil {
		s.lanes = map[uint16]lane{}
	}
	oldest := s.newest
	for oldest != nil && oldest.earlier != nil {
		oldest = oldest.earlier
	}
	for t := oldest; t != nil; t = t.later {
		s.join(t)
	}
}

func (s *Sender) join(t *try) {
	l := s.lanes[t.slot]
	if l.last == nil {
		l.first = t
	} else {
		l.last.nextInLane = t
	}
	l.last = t
	s.lanes[t.slot] = l
}

// leave ends the earlier tries that this one may have got past on a key. ASK is about a key that has
// gone, so a request that the same node has run was about another.
func (s *Sender) leave(t *try, mayHaveRun bool) {
	l := s.lanes[t.slot]
	var before *try
	for other := l.first; other != t; before, other = other, other.nextInLane {
		if b := other.setback; b != nil && mayHaveRun && b.Kind != metrics.Ask {
			b.isFinal = true
			b.pause.Stop()
		}
	}
	if before == nil {
		l.first = t.nextInLane
	} else {
		before.nextInLane = t.nextInLane
	}
	if t.nextInLane = nil; l.last == t {
		l.last = before
	}
	if l.first == nil {
		delete(s.lanes, t.slot)
	} else {
		s.lanes[t.slot] = l
	}
}

// advance sends whatever can now go. Sending can end a try, or add one, so it looks afresh each time.
func (s *Sender) advance(slot uint16) {
	for t, isAlone := s.lanes[slot].next(); t != nil; t, isAlone = s.lanes[slot].next() {
		switch {
		case t.setback != nil && t.setback.isFinal:
			t.giveUp()
		case t.setback != nil || t.isLate:
			if !isAlone {
				return
			}
			t.sendLate()
		default:
			t.sendOnPath(s.Client.Layout.PlaceNumbered(int(slot)).Shard)
		}
	}
}

// next returns the first try that is waiting, if its turn has come, and whether none is in flight.
func (l lane) next() (waiting *try, isAlone bool) {
	isAlone = true
	for t := l.first; t != nil; t = t.nextInLane {
		switch {
		case t.isOut && t.holds && waiting == nil:
			return nil, false
		case t.isOut:
			isAlone = false
		case waiting == nil:
			waiting = t
		}
	}
	if waiting != nil && waiting.setback != nil && waiting.setback.pause.IsSet() {
		return nil, false
	}
	return waiting, isAlone
}

// FollowSlots is for a client whose layout has other slots, though the same nodes. A try that is at its
// slot's earlier owner will come back, and must not be overtaken meanwhile.
func (s *Sender) FollowSlots() {
	for t := s.newest; t != nil; t = t.earlier {
		if t.isOut && t.node != s.Client.Layout.Slots().Owner(int(t.slot)) {
			t.holds = true
			s.openLanes()
		}
	}
	if s.tracker != nil { // a node says nothing of a missing key whose slot has left it
		s.tracker.InvalidateAll()
	}
}
