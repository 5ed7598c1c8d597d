package topology

import (
	"errors"
	"slices"
	"strconv"
	"strings"
)

// A Key is a key in a database.
type Key struct {
	DB   int
	Name string
}

// ErrRetired is what a Mover gives once its layout is being replaced.
var ErrRetired = errors.New("the layout is changing")

// A Mover brings keys to their new owners. Its methods do not block, and call done
// once, on any goroutine.
type Mover interface {
	// Move is done when none of the keys is left on its earlier owner.
	Move(keys []Key, done func(error))
	// Hold is done when no key is in flight, and keeps it so until release is called.
	Hold(done func(release func(), err error))
}

// A Plan names a placement by its fingerprint and, while keys move, the one before.
type Plan struct {
	From string `json:"from,omitempty"`
	To   string `json:"to"`
}

// Reversed is the plan that undoes p.
func (p Plan) Reversed() Plan { return Plan{From: p.To, To: p.From} }

// Covers reports whether p has the placements that another plan needs.
func (p Plan) Covers(other Plan) bool {
	has := func(fingerprint string) bool { return fingerprint == p.To || fingerprint == p.From }
	return other.To != "" && has(other.To) && (other.From == "" || has(other.From))
}

// A Mark is what a migration leaves on its shards. Its text is a stored format.
type Mark struct {
	Plan
	// Done is set by a proxy without a fleet, which has nowhere else to say so.
	Done bool
}

// String is empty for the zero Mark, which stands for none.
func (m Mark) String() string {
	switch {
	case m.Done:
		return m.From + ">" + m.To + " done"
	case m.Plan == Plan{}:
		return ""
	}
	return m.From + ">" + m.To
}

// ParseMark reverses String.
func ParseMark(text string) (m Mark) {
	text, m.Done = strings.CutSuffix(text, " done")
	m.From, m.To, _ = strings.Cut(text, ">")
	return m
}

// Plan returns the layout's own.
func (l *Layout) Plan() Plan {
	if l.from == nil {
		return Plan{To: l.Fingerprint}
	}
	return Plan{l.from.fingerprint, l.Fingerprint}
}

// For returns the layout that routes by a plan, which l's own must cover.
func (l *Layout) For(plan Plan) *Layout {
	if plan == l.Plan() {
		with := *l
		return &with
	}
	placements := map[string]*placement{l.Fingerprint: l.to}
	if l.from != nil {
		placements[l.from.fingerprint] = l.from
	}
	with := &Layout{Config: l.Config, ShardTLS: l.ShardTLS, to: placements[plan.To], from: placements[plan.From]}
	with.arrange()
	return with
}

// Moves reports whether a key's owner is changing.
func (l *Layout) Moves(db int, key []byte) bool {
	from, to := l.Route(db, key)
	return from != to
}

// Route returns a key's earlier owner and its new one. The layout must have both.
func (l *Layout) Route(db int, key []byte) (from, to *Shard) {
	return l.from.owner(db, key), l.to.owner(db, key)
}

// Leaves reports whether a key is to move away from a shard.
func (l *Layout) Leaves(shard *Shard, db int, key []byte) bool {
	return l.to.owner(db, key) != shard && l.from.owner(db, key) == shard
}

// Sources returns the shards of the earlier placement.
func (l *Layout) Sources() []*Shard { return l.from.shards }

// A Flow is the fraction of keys that go from one shard to another, by name.
type Flow struct {
	From, To string
	Share    float64
}

// samples makes the shares in Flows good to about 0.3 percentage points.
const samples = 100_000

// Flows estimates what moves from one layout's placement to another's. Keys under pins
// cannot be counted, so flows that only they may take have a share of 0.
func Flows(from, to *Layout) (flows []Flow) {
	index := map[[2]string]int{}
	note := func(db int, key []byte, share float64) {
		pair := [2]string{from.to.owner(db, key).Name, to.to.owner(db, key).Name}
		if _, ok := index[pair]; !ok && pair[0] != pair[1] {
			index[pair], flows = len(flows), append(flows, Flow{From: pair[0], To: pair[1]})
		}
		if pair[0] != pair[1] {
			flows[index[pair]].Share += share
		}
	}
	const noDB = anyDB - 1
	for i := range samples {
		note(noDB, []byte(strconv.Itoa(i)), 1.0/samples)
	}
	for _, pin := range slices.Concat(from.to.pins, to.to.pins) {
		for i := range 1000 {
			note(max(pin.db, 0), strconv.AppendInt(slices.Clip(pin.prefix), int64(i), 10), 0)
		}
	}
	return flows
}

// Remapped is the total share of some flows.
func Remapped(flows []Flow) (share float64) {
	for _, flow := range flows {
		share += flow.Share
	}
	return share
}
