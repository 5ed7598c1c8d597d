package relay

import (
	"time"

	"github.com/ringproxy/ringproxy/internal/topology"
)

// A destination is the server that a link has reached, which its shard may since have left.
type destination struct {
	address   string
	server    topology.ServerID // the shard's at the time of dialling, until the handshake tells
	dialledAt time.Duration
	isDoubted bool
}

// Server returns the id of the server that the link has reached.
func (l *Link) Server() topology.ServerID { return l.server }

// IsGreeted reports whether the handshake is over, and so whether Server is sure.
func (l *Link) IsGreeted() bool { return l.greeting == 0 }

// SetServer is for the handshake. It ignores an id that is not known.
func (l *Link) SetServer(id topology.ServerID) {
	if id != 0 {
		l.server = id
	}
	if !id.Differs(l.shard.Server().ID) {
		return
	}
	if !l.shard.HasLeft(id) { // the link may have been dialled before the address moved
		l.shard.NoteOther(id)
	}
	l.shard.Doubt()
}

// AnsweringServer returns the id of the server whose reply for a shard is being handed out. In
// a Cluster that may be another node.
func (w *Worker) AnsweringServer(shard *topology.Shard) topology.ServerID {
	if l := w.answering; l != nil && (l.shard == shard || l.shard == shard.Replica || l.shard.Cluster != nil) {
		return l.server
	}
	return shard.Server().ID
}

func (w *Worker) answeringShard() *topology.Shard {
	if w.answering == nil {
		return nil
	}
	return w.answering.shard
}

func (l *Link) isYoung() bool { return l.worker.Loop.Now()-l.dialledAt < redialPause }

// isLeftBehind gives a new link time to tell which server it has reached.
func (l *Link) isLeftBehind() bool {
	return l.address != l.shard.Target().Address || l.shard.HasLeft(l.server) && (l.greeting == 0 || !l.isYoung())
}

func (l *Link) doubt() {
	l.isDoubted = true
	l.shard.Doubt()
}

// closeIfOutdated is for a doubted link that owes nothing, so no request fails by it. It also mends a
// failover between servers that cannot be told apart. Where the address is known to lead to a replica,
// a new link would be no better for that.
func (l *Link) closeIfOutdated() {
	mayBeDemoted := !l.shard.Server().IsReplica && !l.isYoung() && !l.shard.IsReplica()
	if l.isDoubted = false; mayBeDemoted || l.isLeftBehind() {
		l.Close(topology.ErrMoved)
	}
}

// Reconnect closes the links to where a shard no longer is.
func (p *Pool) Reconnect(shard *topology.Shard) {
	p.post(func(w *Worker) {
		for key, links := range w.toShards {
			if key.shard == shard {
				links.retryAt = 0
			}
		}
		for l := range w.links {
			switch {
			case l.shard != shard || !l.isLeftBehind():
			case !shard.IsDiscovered() && shard.Server().IsReplica && l.pending.len() > 0:
				l.isDoubted = true // no write is at stake, so it can finish first
			default:
				l.greeting = 0 // the new server has refused nothing
				l.Close(topology.ErrMoved)
			}
		}
	})
}
