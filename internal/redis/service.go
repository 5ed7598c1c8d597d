// Package redis is a Redis client's state, and the dispatch of its commands. Package command says how
// each is handled, and handlers.go has what runs it. A feature with state of its own has a package
// below this one.
//
// Requests reach clients and shards only through package relay, and nothing here or below may wait.
// A Service is shared by a pool's workers and probes. A worker, with its sessions, belongs to one loop.
package redis

import (
	"cmp"
	"maps"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ringproxy/ringproxy/internal/abilities"
	"github.com/ringproxy/ringproxy/internal/keyspec"
	"github.com/ringproxy/ringproxy/internal/redis/command"
	"github.com/ringproxy/ringproxy/internal/redis/scripts"
	"github.com/ringproxy/ringproxy/internal/redis/serverinfo"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

const (
	// What is assumed until a probe learns better.
	assumedVersion   = "7.0.0"
	assumedDatabases = 16
)

// Options describe a pool.
type Options struct {
	Pool, Version string
	// RunID is what INFO gives as the run_id.
	RunID string
}

// A Service is the Redis side of one pool.
type Service struct {
	options  Options
	started  time.Time
	scripts  scripts.Store
	cursors  longCursors
	server   atomic.Pointer[server]
	workers  []*worker                      // all made before the pool serves
	monitors atomic.Pointer[[]*relay.Inbox] // changed under mu

	mu     sync.Mutex
	shards map[string]abilities.Shard
	allow  command.AllowList
}

// A server is the one that the pool passes for, which can do what all its shards can. It is immutable.
//
// An argument longer than its MaxBulk would make a shard close a link that other clients share.
type server struct {
	serverinfo.Server
	knowsDatabases bool
	commands       *command.Table
	handlers       []handler // by command
}

// NewService returns a service that knows nothing of its shards yet.
func NewService(options Options, allow []string) *Service {
	s := &Service{options: options, started: time.Now(), shards: map[string]abilities.Shard{}}
	s.Allow(allow)
	return s
}

// TooManyClients is the reply to a client for whom there is no room.
func (s *Service) TooManyClients() []byte { return []byte("-ERR max number of clients reached\r\n") }

// Allow sets the commands to pass on though they are refused by default.
func (s *Service) Allow(names []string) { s.revise(func() bool { s.allow = names; return true }) }

// Learn implements abilities.Learner.
func (s *Service) Learn(shard string, has abilities.Shard) {
	s.revise(func() bool {
		changed := !reflect.DeepEqual(s.shards[shard], has)
		s.shards[shard] = has
		return changed
	})
}

// Forget implements abilities.Learner.
func (s *Service) Forget(shard string) {
	s.revise(func() bool { delete(s.shards, shard); return true })
}

func (s *Service) revise(change func() bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if change() {
		s.server.Store(s.newServer())
	}
}

func (s *Service) newServer() *server {
	next := &server{Server: serverinfo.Server{
		Pool: s.options.Pool, ProxyVersion: s.options.Version, RunID: s.options.RunID, Started: s.started,
		Version: abilities.LowestVersion(s.shards, assumedVersion), MaxBulk: resp.MaxBulk, ShowsAllSettings: s.allow.Allows("config|get"),
	}}
	var reported, assumed []keyspec.Command
	next.knowsDatabases = len(s.shards) > 0
	for _, name := range slices.Sorted(maps.Keys(s.shards)) {
		shard := s.shards[name]
		next.Databases, next.MaxBulk = abilities.Lowest(next.Databases, shard.Databases), abilities.Lowest(next.MaxBulk, shard.MaxBulk)
		reported = append(reported, shard.Commands...)
		if next.knowsDatabases = next.knowsDatabases && shard.Databases > 0; shard.Lacks(abilities.Commands) {
			assumed = keyspec.Newer
		}
	}
	next.Databases = cmp.Or(next.Databases, assumedDatabases)
	next.commands = command.NewTable(append(reported, assumed...), s.allow)
	for _, cmd := range next.commands.All {
		next.handlers = append(next.handlers, handlers[cmd.Handler])
	}
	return next
}
