package advice

import (
	"fmt"
	"strings"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/hotkeys"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// maxQuoted is how much of a key is shown.
const maxQuoted = 64

// Where names two of the keys that are apart, and their places.
func (s *Span) Where() string {
	switch {
	case !s.Crosses():
		return "the keys are not all on one shard"
	case s.hasElsewhere:
		return fmt.Sprintf("keys %s and %s live on %s", quote(s.first), quote(s.elsewhere), s.nameBoth(s.place, s.otherPlace))
	}
	return "the command is for the keys of several shards"
}

func quote(key name) string { return Quote(key.bytes()) }

// Quote makes a key fit for an error or a log.
func Quote(key []byte) string {
	if len(key) > maxQuoted {
		return "'" + hotkeys.Printable(key[:maxQuoted]) + "...'"
	}
	return "'" + hotkeys.Printable(key) + "'"
}

func (s *Span) nameBoth(a, b topology.Place) string {
	if _, hasSlot := a.Slot(); hasSlot {
		return fmt.Sprintf("slots %d and %d of the Cluster", a.Number(), b.Number())
	}
	return "shards '" + s.layout.Shards[a.Shard].Name + "' and '" + s.layout.Shards[b.Shard].Name + "'"
}

// Remedies is a sentence with those that would make the use work in its pool.
func (s *Span) Remedies() string {
	pool := &s.layout.Config
	var remedies []string
	if tag := pool.Ring.HashTag; tag != config.Off && !s.coversAll && (!s.passesDB || !s.layout.HasDatabasePins()) {
		remedies = append(remedies, fmt.Sprintf("give the keys one hash tag, as in %[1]cuser1%[2]c:a and %[1]cuser1%[2]c:b", tag[0], tag[1]))
	}
	if !s.needsOneShard && pool.CrossShard != config.Emulate {
		remedies = append(remedies, "set cross_shard: emulate, which is not atomic")
	}
	// The broadest prefix is the likeliest to hold for the keys that the program has yet to name.
	p := planOf(s.layout)
	if pin, ok := p.pinFor(use{db: s.db, prefix: nameOf(FirstSegment(s.prefix())), passesDB: s.passesDB}); ok {
		where := " to pins"
		if p.add(pin); len(added(pool.Pins, p.pins)) > 0 {
			where = " to pins in place of the narrower ones"
		}
		remedies = append(remedies, "add "+describePin(pin)+where+", with reshard: auto if the keys exist")
	}
	if remedies == nil {
		return "No setting of this pool would keep these keys together"
	}
	text := strings.Join(remedies, "; or ")
	return strings.ToUpper(text[:1]) + text[1:] + ". See ringproxy advise"
}
