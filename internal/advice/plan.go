package advice

import (
	"slices"
	"strings"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/topology"
)

const (
	// maxPinnedShare is the most traffic that pins may take where emulation would do.
	maxPinnedShare = 0.5
	// A prefix is cut to its first segment if that pins no more than freeShare of the traffic besides,
	// or saves more than maxSiblings pins. It then also holds for the queue that is made tomorrow.
	freeShare   = 0.1
	maxSiblings = 4
)

// A plan is a pool's settings, as uses add to them.
type plan struct {
	pins      []config.Pin
	emulates  bool
	isCluster bool
	traffic   map[region]uint64
}

func planOf(layout *topology.Layout) plan {
	return plan{pins: layout.Config.Pins, emulates: layout.Config.CrossShard == config.Emulate, isCluster: layout.Slots() != nil}
}

// meet adds the least that makes the uses work. They must be sorted by the length of their prefixes.
func (p *plan) meet(all []use) {
	given := p.pins
	for _, u := range all {
		if !u.isHeld && u.needsOneShard {
			p.pin(u)
		}
	}
	// A program that needs a pin gets one for all its keys, since it may not have shown all that it does.
	for _, u := range all {
		if !u.isHeld && !p.isPinned(u) && slices.ContainsFunc(added(p.pins, given), func(pin config.Pin) bool { return areSiblings(pin.Prefix, u.prefix.String()) }) {
			p.pin(u)
		}
	}
	p.meetEmulable(slices.DeleteFunc(slices.Clone(all), func(u use) bool { return u.isHeld || u.needsOneShard || p.meets(u) }))
	p.widen(given)
	for isSettled := false; !isSettled; {
		before := p.pins
		for _, u := range all {
			if u.isHeld && p.parts(u, given) && !p.meets(u) {
				p.pin(u)
			}
		}
		isSettled = len(added(p.pins, before)) == 0
	}
	p.prune(all, given)
}

// prune takes out the new pins whose work a later one does.
func (p *plan) prune(all []use, given []config.Pin) {
	works := func(p *plan, u use) bool { return p.meets(u) || u.isHeld && !p.parts(u, given) }
	for _, pin := range added(p.pins, given) {
		trial := *p
		trial.pins = added(p.pins, []config.Pin{pin})
		if len(added(given, p.pins)) == 0 && !slices.ContainsFunc(all, func(u use) bool {
			return works(p, u) && !works(&trial, u) || p.isPinned(u) && !u.isHeld && !trial.isPinned(u)
		}) {
			*p = trial
		}
	}
}

// meetEmulable prefers pins, which give up no atomicity, while most of the traffic would still spread.
func (p *plan) meetEmulable(all []use) {
	trial := *p
	for _, u := range all {
		if pin, ok := trial.pinFor(u); !ok || pin.Prefix == "" {
			p.emulates = true
			return
		}
		trial.pin(u)
	}
	if share, isKnown := trial.pinnedShare(); isKnown && share < maxPinnedShare {
		*p = trial
	} else if len(all) > 0 {
		p.emulates = true
	}
}

func (p *plan) widen(given []config.Pin) {
	for _, pin := range added(p.pins, given) {
		trial := *p
		if first := string(FirstSegment([]byte(pin.Prefix))); first != pin.Prefix {
			trial.add(config.Pin{Prefix: first})
		}
		before, _ := p.pinnedShare()
		after, _ := trial.pinnedShare()
		keepsGiven := len(added(given, trial.pins)) == len(added(given, p.pins))
		if keepsGiven && (after-before <= freeShare || len(p.pins)-len(trial.pins) > maxSiblings) {
			*p = trial
		}
	}
}

func areSiblings(a, b string) bool {
	first := string(FirstSegment([]byte(a)))
	return first != "" && strings.HasPrefix(b, first)
}

// added returns the pins that were not there before.
func added(pins, before []config.Pin) []config.Pin {
	return slices.DeleteFunc(slices.Clone(pins), func(pin config.Pin) bool { return slices.Contains(before, pin) })
}

func (p *plan) meets(u use) bool { return p.emulates && !u.needsOneShard || p.isPinned(u) }

func (p *plan) isPinned(u use) bool {
	pin := p.pinOf(region{u.db, u.prefix})
	switch {
	case pin < 0 || u.passesDB && (p.pins[pin].DB != nil || p.hasDatabasePin()):
		return false
	case p.pins[pin].Prefix == "":
		return true
	}
	return !p.hasNarrower(u.prefix.String())
}

// parts reports whether a pin that was not given takes some of a use's keys from the others.
func (p *plan) parts(u use, given []config.Pin) bool {
	isNew := func(pin int) bool { return pin >= 0 && !slices.Contains(given, p.pins[pin]) }
	var pins []int
	for _, head := range u.heads.all() {
		pins = append(pins, p.pinOf(region{u.db, head}))
	}
	if u.heads.hasMore && slices.ContainsFunc(added(p.pins, given), func(pin config.Pin) bool { return strings.HasPrefix(pin.Prefix, u.prefix.String()) }) {
		return true
	}
	pins = slices.Compact(pins)
	return slices.ContainsFunc(pins, isNew) && (len(pins) > 1 || u.passesDB && p.pins[pins[0]].DB != nil)
}

// pinOf returns the index of the pin that takes a region, or -1.
func (p *plan) pinOf(r region) int {
	best := -1
	for i, pin := range p.pins {
		switch {
		case pin.DB != nil && *pin.DB != r.db || !strings.HasPrefix(string(r.prefix.bytes()), pin.Prefix):
		case pin.Prefix == "":
			return i
		case best < 0 || len(pin.Prefix) > len(p.pins[best].Prefix):
			best = i
		}
	}
	return best
}

func (p *plan) hasNarrower(prefix string) bool {
	return slices.ContainsFunc(p.pins, func(pin config.Pin) bool {
		return len(pin.Prefix) > len(prefix) && strings.HasPrefix(pin.Prefix, prefix)
	})
}

func (p *plan) hasDatabasePin() bool {
	return slices.ContainsFunc(p.pins, func(pin config.Pin) bool { return pin.DB != nil })
}

// pinFor reports false if no pin would hold a use's keys.
func (p *plan) pinFor(u use) (config.Pin, bool) {
	switch {
	case p.isCluster || u.passesDB && (u.prefix.size == 0 || p.hasDatabasePin()):
		return config.Pin{}, false
	case u.prefix.size > 0:
		return config.Pin{Prefix: u.prefix.String()}, true
	}
	return config.Pin{DB: new(u.db)}, true
}

func (p *plan) pin(u use) {
	if pin, ok := p.pinFor(u); ok && !p.isPinned(u) {
		p.add(pin)
	}
}

// add takes out the pins that would win over the new one, or clash with it. It leaves the old list as it is.
func (p *plan) add(next config.Pin) {
	isBroader := func(pin config.Pin) bool {
		return pin.DB == nil && next.Prefix != "" && strings.HasPrefix(next.Prefix, pin.Prefix)
	}
	p.pins = slices.DeleteFunc(slices.Clone(p.pins), func(pin config.Pin) bool {
		if next.DB != nil {
			return pin.DB != nil && *pin.DB == *next.DB
		}
		return strings.HasPrefix(pin.Prefix, next.Prefix) && !isBroader(pin)
	})
	if !slices.ContainsFunc(p.pins, isBroader) {
		p.pins = append(p.pins, next)
	}
}

func (p *plan) pinnedShare() (share float64, isKnown bool) {
	var pinned, all uint64
	for r, requests := range p.traffic {
		if all += requests; p.pinOf(r) >= 0 {
			pinned += requests
		}
	}
	return float64(pinned) / float64(max(all, 1)), all > 0
}
