package hotkeys

import "time"

const (
	// MinReply is the size from which a reply counts as large.
	MinReply = 1 << 10
	// replyLife is how long a large reply is remembered.
	replyLife = 5 * time.Minute
	// Within a round, only a reply that beats the round's others is looked at. That bounds
	// the cost, and never passes over the largest.
	round = 10 * time.Millisecond
)

type reply struct {
	label
	command string
	size    int
	seen    time.Duration
}

type largest struct {
	replies   [top]reply
	record    int
	roundEnds time.Duration
}

// Notable reports whether a reply of at least MinReply bytes should be given to NoteReply.
func (l *largest) Notable(now time.Duration, size int) bool {
	if now >= l.roundEnds {
		l.record, l.roundEnds = 0, now+round
	}
	notable := size > l.record
	l.record = max(l.record, size)
	return notable
}

// NoteReply keeps a reply if it is among the largest. Each command and key has one place.
func (l *largest) NoteReply(now time.Duration, command string, k Key, size int) {
	hash, place := k.hash(), &l.replies[0]
	for i := range l.replies {
		r := &l.replies[i]
		if r.hash == hash && r.command == command {
			place = r
			break
		}
		if r.sizeAt(now) < place.sizeAt(now) {
			place = r
		}
	}
	if size >= place.sizeAt(now) {
		place.set(k, hash)
		place.command, place.size, place.seen = command, size, now
	}
}

func (r *reply) sizeAt(now time.Duration) int {
	if now-r.seen > replyLife {
		return 0
	}
	return r.size
}
