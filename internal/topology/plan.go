package topology

import (
	"strings"
)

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
	with := &Layout{Config: l.Config, ShardTLS: l.ShardTLS, abandoned: l.abandoned, to: placements[plan.To], from: placements[plan.From]}
	with.arrange()
	return with
}
