package simulation

import (
	"fmt"
	"maps"
	"time"

	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/topology"
)

type key = topology.Key

type item struct {
	value   string
	expires time.Time
	// moved says that a move has deleted the source's copy, and no client has written it since.
	moved bool
}

// data is what a server persists and replicates.
type data struct {
	items     map[key]item
	notes     map[migrate.Note]string
	libraries map[string]string
	// staged is apart from items, since its names are random.
	staged map[string]item
}

func newData() data {
	return data{map[key]item{}, map[migrate.Note]string{}, map[string]string{}, map[string]item{}}
}

func (d data) clone() data {
	return data{maps.Clone(d.items), maps.Clone(d.notes), maps.Clone(d.libraries), maps.Clone(d.staged)}
}

// A shard is an address, and the servers that have stood at it.
type shard struct {
	name string
	*server
	runs int
	dump data
}

// A server is one process.
type server struct {
	data
	run          string
	started      time.Time
	crashed      bool
	pausedUntil  time.Time
	loadingUntil time.Time
	downUntil    time.Time
	conns        map[*conn]bool

	// replica is what its replica has, if it has one, and follows is false while that is away.
	replica      *data
	follows      bool
	laggingUntil time.Time
}

// A conn is a connection to a server.
type conn struct {
	owner *process
	name  string
	shard *shard
	// server is nil until the first request has arrived.
	server  *server
	closed  bool
	changed func(string) // for one that tracks writes
}

func (s *shard) start(d data) {
	s.runs++
	s.server = &server{data: d, run: fmt.Sprint(s.name, s.runs), started: time.Now(), conns: map[*conn]bool{}}
	if s.dump.items == nil {
		s.dump = d.clone()
	}
}

func (s *shard) restart(saved data, isCache bool) {
	if s.crashed = true; isCache {
		saved = newData()
	}
	s.start(saved.clone())
}

func (s *server) get(k key) (item, bool) {
	it, ok := s.items[k]
	return it, ok && (it.expires.IsZero() || time.Now().Before(it.expires))
}

func (s *server) put(k key, it item) {
	s.items[k] = it
	for c := range s.conns {
		if c.changed != nil && !c.closed {
			c.changed(k.Name)
		}
	}
}

// replicate reports whether the replica has caught up.
func (s *server) replicate() bool {
	if !s.follows || time.Now().Before(s.laggingUntil) {
		return false
	}
	*s.replica = s.clone()
	return true
}

func (s *server) attachReplica() { s.replica, s.follows = new(s.clone()), true }

func (s *server) holds(lock migrate.Lock) bool {
	it, ok := s.get(key{DB: migrate.LastDB, Name: lock.Name})
	return ok && it.value == lock.Token
}

// request makes a request on a connection, which reaches only the server that it first reached.
func (c *conn) request(name string, timeout time.Duration, run func(s *server, chance uint64) error) request {
	return request{
		from: c.owner, name: c.shard.name + " " + name, timeout: timeout,
		wait: func() time.Duration { return time.Until(c.shard.pausedUntil) },
		run: func(chance uint64) error {
			if c.server == nil && time.Now().After(c.shard.downUntil) {
				c.server, c.shard.conns[c] = c.shard.server, true
			}
			if c.closed || c.server != c.shard.server {
				return errReset
			}
			return run(c.server, chance)
		},
	}
}
