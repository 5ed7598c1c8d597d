package memcached

import (
	"github.com/ringproxy/ringproxy/internal/mcwire"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// passesGate reports whether a request may run while keys move. If not, it is offered
// again when its keys have arrived.
func (s *session) passesGate(r *mcwire.Request, following []byte) bool {
	if r.Op == mcwire.Flush || isCacheDump(r) {
		return s.client.Still()
	}
	var need topology.Need
	if s.addMoving(&need, r); s.client.Has(need) {
		return true
	}
	s.client.Await(need, func(need *topology.Need) {
		var next mcwire.Request
		for range relay.LookAhead {
			n := s.parse(new(mcwire.TextParser), following, &next)
			if following = following[n:]; n == 0 {
				break
			}
			s.addMoving(need, &next)
		}
	})
	return false
}

func (s *session) addMoving(need *topology.Need, r *mcwire.Request) {
	for _, key := range keysOf(r) {
		if s.client.Layout.Moves(0, key) {
			need.Keys = append(need.Keys, topology.Key{Name: string(key)})
		}
	}
}

func keysOf(r *mcwire.Request) [][]byte {
	if r.Op == mcwire.Forward || r.Op == mcwire.Retrieve {
		return r.Keys
	}
	return nil
}
