package sender

import (
	"bytes"

	"github.com/ringproxy/ringproxy/internal/redis/scripts"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// A Planned is a request that a transaction will send.
type Planned struct {
	topology.Place
	DB   int
	Wire []byte
	// To, Call and Part are as for Send.
	To   relay.Receiver
	Call *relay.Call
	Part int
	// IsKeyless says that it can go to any shard.
	IsKeyless bool
	// RunsLua and Load are as for SendScript.
	RunsLua bool
	Load    *scripts.Script
}

type plan struct {
	requests  []Planned
	isKeyless bool
}

func (p *plan) add(request Planned) {
	request.Wire, request.IsKeyless = bytes.Clone(request.Wire), p.isKeyless
	p.requests = append(p.requests, request)
}

// Plan runs a command's handler in a database, and appends to dst what that would have sent.
func (s *Sender) Plan(dst []Planned, db int, handle func()) []Planned {
	own := s.db
	s.scratch.plan = plan{requests: dst}
	s.plan, s.db = &s.scratch.plan, db
	handle()
	dst = s.plan.requests
	s.scratch.plan, s.plan, s.db = plan{}, nil, own
	return dst
}

// IsPlanning reports whether the caller is running under Plan.
func (s *Sender) IsPlanning() bool { return s.plan != nil }

// MarkKeyless says that the command being planned, if there is one, has no key.
func (s *Sender) MarkKeyless() {
	if s.plan != nil {
		s.plan.isKeyless = true
	}
}
