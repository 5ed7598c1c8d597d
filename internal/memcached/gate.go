package memcached

import (
	"slices"

	"github.com/ringproxy/ringproxy/internal/mcwire"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// passesGate reports whether a request may run while keys move. If not, it is offered
// again when its keys have arrived.
func (s *session) passesGate(r *mcwire.Request, following []byte) bool {
	if r.Op == mcwire.Flush {
		return s.client.Still()
	}
	if !slices.ContainsFunc(keysOf(r), func(key []byte) bool { return s.client.IsAway(0, key) }) {
		return true
	}
	var moving []topology.Key
	for i, next := 0, new(mcwire.Request); i < relay.LookAhead; i, r = i+1, next {
		for _, key := range keysOf(r) {
			if s.client.Layout.Moves(0, key) {
				moving = append(moving, topology.Key{Name: string(key)})
			}
		}
		n := s.parse(new(mcwire.TextParser), following, next)
		if following = following[n:]; n == 0 {
			break
		}
	}
	s.client.Await(moving)
	return false
}

func keysOf(r *mcwire.Request) [][]byte {
	if r.Op == mcwire.Forward || r.Op == mcwire.Retrieve {
		return r.Keys
	}
	return nil
}
