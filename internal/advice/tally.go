package advice

import "github.com/ringproxy/ringproxy/internal/topology"

// maxRows is how many kinds of use, and of traffic, a tally tells apart by their whole prefix. As many
// again are told apart by their first segment, and the rest by database.
const maxRows = 256

// A use is those that have one remedy.
type use struct {
	what                    string
	db                      int
	prefix                  name
	needsOneShard, passesDB bool
	// For keys that a hash tag or a pin holds together, these are what a new pin could part.
	isHeld bool
	heads  heads
}

type uses struct {
	count uint64
	keys  [2]name // of the first
}

// A region is some of the keys of a database.
type region struct {
	db     int
	prefix name
}

// A Tally counts uses, and samples the traffic. The zero value is empty.
type Tally struct {
	uses    map[use]*uses
	traffic map[region]uint64
	held    int
}

// Count adds a use, if a number of shards or a new pin could part its keys. What names its kind, and
// must not come from a client.
func (t *Tally) Count(what string, s *Span) {
	if !s.mayPart && !s.passesDB && (s.heads.count < 2 || s.layout.IsPinned(s.db)) {
		return
	}
	u := use{what: what, db: s.db, needsOneShard: s.needsOneShard, passesDB: s.passesDB, isHeld: !s.mayPart}
	if u.isHeld {
		u.heads = s.heads
	}
	u.prefix = nameOf(s.prefix())
	row := t.uses[u]
	if row == nil && u.isHeld && t.held == maxRows {
		return
	}
	if row == nil {
		u.prefix = coarsen(u.prefix, len(t.uses)-t.held)
		row = t.rowFor(u, [2]name{s.first, s.unlike})
	}
	row.count++
}

func coarsen(prefix name, rows int) name {
	switch {
	case rows < maxRows:
		return prefix
	case rows < 2*maxRows:
		return nameOf(FirstSegment(prefix.bytes()))
	}
	return name{}
}

func (t *Tally) rowFor(u use, keys [2]name) *uses {
	if t.uses == nil {
		t.uses = map[use]*uses{}
	}
	if t.uses[u] == nil {
		if t.uses[u] = (&uses{keys: keys}); u.isHeld {
			t.held++
		}
	}
	return t.uses[u]
}

// Sample adds a request that stands for so many.
func (t *Tally) Sample(layout *topology.Layout, db int, key []byte, weight int) {
	prefix := prefixOf(key[:min(len(key), maxName)])
	if tag := layout.Tag(key); len(prefix) == 0 {
		prefix = prefixOf(tag[:min(len(tag), maxName)])
	}
	r := region{db, nameOf(prefix)}
	if t.traffic[r] == 0 {
		r.prefix = coarsen(r.prefix, len(t.traffic))
	}
	t.addTraffic(r, uint64(weight))
}

func (t *Tally) addTraffic(r region, requests uint64) {
	if t.traffic == nil {
		t.traffic = map[region]uint64{}
	}
	t.traffic[r] += requests
}

// Add adds another's counts.
func (t *Tally) Add(other *Tally) {
	for u, row := range other.uses {
		t.rowFor(u, row.keys).count += row.count
	}
	for r, requests := range other.traffic {
		t.addTraffic(r, requests)
	}
}
