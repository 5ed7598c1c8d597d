package topology

import (
	"errors"
	"math"
	"slices"
	"time"
)

// maxRemembered bounds each of a shard's lists of servers.
const maxRemembered = 16

// ErrMoved is why a connection to where a shard used to be is closed.
var ErrMoved = errors.New("it has failed over to another server")

// A ServerID tells one server process from another. Zero stands for one that will not say. There
// are two ways to learn an id, and its lowest bit says which gave it.
type ServerID uint64

// Differs reports whether the ids are sure to be those of two processes.
func (id ServerID) Differs(other ServerID) bool {
	return id != other && id != 0 && other != 0 && id&1 == other&1
}

// A Server is the process that a shard's address leads to.
type Server struct {
	ID        ServerID
	IsReplica bool
	// IsCutOff says that it is not following a master.
	IsCutOff bool
}

// servers is where an address leads, and where it used to. It is immutable.
type servers struct {
	now Server
	// The address has led to the others too, and may still. It has not been found to lead to those that
	// it has left since it left them.
	others, left []ServerID
	changed      time.Time
}

func without(ids []ServerID, id ServerID) []ServerID {
	return slices.DeleteFunc(slices.Clone(ids), func(other ServerID) bool { return other == id })
}

func with(ids []ServerID, id ServerID) []ServerID {
	ids = append(without(ids, id), id)
	return ids[max(0, len(ids)-maxRemembered):]
}

func (k *servers) leaveOthers() {
	for _, id := range k.others {
		k.left, k.changed = with(k.left, id), time.Now()
	}
	k.others = nil
}

func (s *Shard) changeServers(change func(*servers)) {
	s.moving.Lock()
	defer s.moving.Unlock()
	next := *s.servers.Load()
	change(&next)
	s.servers.Store(&next)
}

// Server returns the one that the shard's address was last found to lead to.
func (s *Shard) Server() Server { return s.servers.Load().now }

// SetServer records where the address leads now. No server is left at once for a replica, since one
// address often stands for several of those.
func (s *Shard) SetServer(server Server) {
	hasNewMaster := false
	s.changeServers(func(k *servers) {
		isOther := server.ID.Differs(k.now.ID)
		if isOther {
			k.others, k.changed = with(k.others, k.now.ID), time.Now()
		}
		hasNewMaster = !server.IsReplica && (isOther || k.now.IsReplica)
		k.now, k.others, k.left = server, without(k.others, server.ID), without(k.left, server.ID)
		if hasNewMaster {
			k.leaveOthers()
		}
	})
	if hasNewMaster && !s.IsDiscovered() {
		s.noteMove()
	}
}

// NoteOther records that a new connection has reached a server other than the shard's.
func (s *Shard) NoteOther(id ServerID) {
	s.changeServers(func(k *servers) {
		if id.Differs(k.now.ID) {
			k.others, k.left = with(k.others, id), without(k.left, id)
		}
	})
}

// HasOthers reports whether connections may be open to other servers, which the shard has not left.
func (s *Shard) HasOthers() bool { return len(s.servers.Load().others) > 0 }

// LeaveOthers is for an address that has settled on one server.
func (s *Shard) LeaveOthers() {
	s.changeServers((*servers).leaveOthers)
	s.noteMove()
}

func (s *Shard) noteMove() {
	s.moves.Add(1)
	s.moved.Send()
}

// HasLeft reports whether the address no longer leads to that server.
func (s *Shard) HasLeft(id ServerID) bool { return slices.Contains(s.servers.Load().left, id) }

// SameServerFor returns the time since the shard was last found to have restarted or failed over.
func (s *Shard) SameServerFor() time.Duration {
	if changed := s.servers.Load().changed; !changed.IsZero() {
		return time.Since(changed)
	}
	return math.MaxInt64
}

// Doubt asks for a prompt look at where the address leads.
func (s *Shard) Doubt() { s.doubted.Send() }

// Doubted signals that to the one goroutine that looks.
func (s *Shard) Doubted() <-chan struct{} { return s.doubted }

// Moves changes when the shard gets a new address, or its address a new master.
func (s *Shard) Moves() uint32 { return s.moves.Load() }

// Moved signals the same to the one goroutine that probes the shard.
func (s *Shard) Moved() <-chan struct{} { return s.moved }
