package hotkeys

import (
	"cmp"
	"fmt"
	"hash/maphash"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"
)

// top is how many keys and how many replies are reported.
const top = 10

// A Name is a key as it is shown.
type Name struct {
	Key   string `json:"key"`
	DB    int    `json:"db"`
	Shard string `json:"shard"`
}

// A Hot is one of the busiest keys.
type Hot struct {
	Name
	PerSecond float64 `json:"per_second"`

	samples int
}

// A Large is one of the largest replies.
type Large struct {
	Name
	Command string `json:"command"`
	Bytes   int    `json:"bytes"`
}

// A Summary is the sum of some sketches.
type Summary struct {
	hide  bool
	hot   map[uint64]Hot
	large []Large
}

// NewSummary returns an empty one, which with hide gives a code in place of each name.
func NewSummary(hide bool) *Summary { return &Summary{hide: hide, hot: map[uint64]Hot{}} }

// Add must be called by the sketch's owner.
func (sum *Summary) Add(s *Sketch, now time.Duration) {
	s.age(now)
	for i := range sets * ways {
		if slot := &s.slots[i/ways][i%ways]; slot.samples > 1 && now-slot.seen < window {
			hot := sum.hot[slot.hash]
			rate := float64(slot.requests) / max(now-s.since, time.Second).Seconds()
			sum.hot[slot.hash] = Hot{sum.name(&slot.label), hot.PerSecond + rate, hot.samples + slot.samples}
		}
	}
	for i := range s.replies {
		if r := &s.replies[i]; r.sizeAt(now) > 0 {
			sum.large = append(sum.large, Large{sum.name(&r.label), r.command, r.size})
		}
	}
}

func (sum *Summary) name(l *label) Name {
	text := Printable(l.Name)
	if sum.hide && text != "" {
		text = hidden(l.hash)
	} else if l.cut {
		text += "…"
	}
	return Name{text, l.DB, l.Shard}
}

func hidden(hash uint64) string { return fmt.Sprintf("(hidden %06x)", hash>>40) }

// Shown is any key's name as a Summary would show it, but with room for the longest that
// memcached has.
func Shown(name string, hide bool) string {
	const most = 256
	switch {
	case hide:
		return hidden(maphash.String(seed, name))
	case len(name) > most:
		return Printable([]byte(name[:most])) + "…"
	}
	return Printable([]byte(name))
}

// Printable escapes backslashes, and whatever a terminal or a page would not show as it is.
func Printable(key []byte) string {
	quoted := strconv.Quote(string(key))
	return strings.NewReplacer(`\\`, `\\`, `\"`, `"`).Replace(quoted[1 : len(quoted)-1])
}

// Hot returns the busiest keys, the busiest first.
func (sum *Summary) Hot() []Hot {
	hot := slices.AppendSeq([]Hot{}, maps.Values(sum.hot))
	hot = slices.DeleteFunc(hot, func(h Hot) bool { return h.samples < minSamples })
	slices.SortFunc(hot, func(a, b Hot) int { return cmp.Or(cmp.Compare(b.PerSecond, a.PerSecond), cmp.Compare(a.Key, b.Key)) })
	return hot[:min(len(hot), top)]
}

// Large returns the largest replies, the largest first.
func (sum *Summary) Large() []Large {
	slices.SortFunc(sum.large, func(a, b Large) int { return cmp.Or(b.Bytes-a.Bytes, cmp.Compare(a.Key, b.Key)) })
	large := []Large{}
	for _, next := range sum.large {
		if len(large) < top && !slices.ContainsFunc(large, func(l Large) bool { return l.Name == next.Name && l.Command == next.Command }) {
			large = append(large, next)
		}
	}
	return large
}
