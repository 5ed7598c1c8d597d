package advice

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// A Report is the advice for one pool. Its JSON is a stable interface.
type Report struct {
	// Uses are those whose keys could part, the most frequent first.
	Uses []Use `json:"uses"`
	// Settings are those that have to change, and YAML is the same as lines of a pool.
	Settings Settings `json:"settings"`
	YAML     string   `json:"yaml"`
	// Spread is the share of the requests that no pin would take. It is nil if none was sampled.
	Spread *float64 `json:"spread,omitempty"`
	// Notes say what the settings give up, and how to apply them.
	Notes []string `json:"notes"`
}

// A Use is the transactions, the scripts or the calls of one command that have their keys in one region.
type Use struct {
	What   string `json:"what"`
	DB     int    `json:"db"`
	Prefix string `json:"prefix"`
	Count  uint64 `json:"count"`
	// Keys are two from one of them, quoted and cut short.
	Keys string `json:"keys,omitempty"`
	// Remedy is the setting that makes it work, or empty if none does. IsMet says that the pool has it.
	Remedy string `json:"remedy"`
	IsMet  bool   `json:"met"`
}

// Settings are keys of a pool. Pins is the whole list.
type Settings struct {
	CrossShard config.CrossShard `json:"cross_shard,omitempty"`
	Pins       []Pin             `json:"pins,omitempty"`
}

// A Pin is a config.Pin as the file has it.
type Pin struct {
	DB     *int   `json:"db,omitempty"`
	Prefix string `json:"prefix,omitempty"`
	Shard  string `json:"shard,omitempty"`
}

func describePin(pin config.Pin) string {
	var fields []string
	if pin.DB != nil {
		fields = append(fields, "db: "+strconv.Itoa(*pin.DB))
	}
	if pin.Prefix != "" {
		fields = append(fields, "prefix: "+strconv.Quote(pin.Prefix))
	}
	if pin.Shard != "" {
		fields = append(fields, "shard: "+strconv.Quote(pin.Shard))
	}
	return "{" + strings.Join(fields, ", ") + "}"
}

// Advise says what the uses so far need in a pool.
func (t *Tally) Advise(layout *topology.Layout) *Report {
	if layout.Config.HotKeys == config.Hide {
		t = t.withoutPrefixes(planOf(layout))
	}
	all := slices.SortedFunc(maps.Keys(t.uses), func(a, b use) int {
		return cmp.Or(int(a.prefix.size)-int(b.prefix.size), strings.Compare(a.prefix.String(), b.prefix.String()), a.db-b.db, strings.Compare(a.what, b.what))
	})
	now, next := planOf(layout), planOf(layout)
	next.traffic = t.traffic
	next.meet(all)

	r := &Report{Uses: []Use{}, Notes: []string{}}
	for _, u := range all {
		if remedy := next.remedy(u); !u.isHeld || next.parts(u, now.pins) {
			r.list(u, t.uses[u], remedy, remedy != "" && remedy == now.remedy(u), layout.Config.HotKeys == config.Show)
		}
	}
	slices.SortStableFunc(r.Uses, func(a, b Use) int { return cmp.Compare(b.Count, a.Count) })
	if share, isKnown := next.pinnedShare(); isKnown {
		r.Spread = new(1 - share)
	}
	r.set(now, next)
	r.explain(layout)
	return r
}

// withoutPrefixes keeps only those that the pool's pins already name.
func (t *Tally) withoutPrefixes(p plan) *Tally {
	named := func(db int, prefix name) name {
		if pin := p.pinOf(region{db, prefix}); pin >= 0 {
			return nameOf([]byte(p.pins[pin].Prefix))
		}
		return name{}
	}
	hidden := &Tally{traffic: t.traffic}
	for u, row := range t.uses {
		u.prefix = named(u.db, u.prefix)
		hidden.rowFor(u, [2]name{}).count += row.count
	}
	return hidden
}

func (p *plan) remedy(u use) string {
	switch {
	case p.isPinned(u):
		return "pin " + describePin(p.pins[p.pinOf(region{u.db, u.prefix})])
	case p.meets(u):
		return "cross_shard: emulate"
	}
	return ""
}

func (r *Report) list(u use, row *uses, remedy string, isMet, showsKeys bool) {
	next := Use{What: u.what, DB: u.db, Prefix: u.prefix.String(), Remedy: remedy, IsMet: isMet}
	i := slices.IndexFunc(r.Uses, func(listed Use) bool { listed.Count, listed.Keys = 0, ""; return listed == next })
	if i < 0 {
		for _, key := range row.keys {
			if showsKeys && key.size > 0 {
				next.Keys = strings.TrimSpace(next.Keys + " " + quote(key))
			}
		}
		i, r.Uses = len(r.Uses), append(r.Uses, next)
	}
	r.Uses[i].Count += row.count
}

func (r *Report) set(now, next plan) {
	if next.emulates && !now.emulates {
		r.Settings.CrossShard, r.YAML = config.Emulate, "cross_shard: emulate\n"
	}
	if slices.Equal(next.pins, now.pins) {
		return
	}
	r.YAML += "pins:\n"
	for _, pin := range next.pins {
		r.Settings.Pins, r.YAML = append(r.Settings.Pins, Pin(pin)), r.YAML+"  - "+describePin(pin)+"\n"
	}
}

func (r *Report) explain(layout *topology.Layout) {
	note := func(holds bool, text string) {
		if holds {
			r.Notes = append(r.Notes, text)
		}
	}
	hasPins := r.Settings.Pins != nil
	note(r.Settings.CrossShard != "", "Emulation gives up atomicity between shards: another client can see half of a transaction, and a failure can leave it so.")
	note(hasPins, "The keys of a pin stay on one shard, so they must fit in its memory and its CPU.")
	note(hasPins && len(layout.Shards) > 1 && layout.Config.Reshard != config.Auto, "A new pin remaps keys. Add reshard: auto with it, so that they move.")
	note(hasPins && layout.Config.HotKeys == config.Hide, "This pool has hot_keys: hide, so no prefix is named. With hot_keys: show, a prefix may do in place of a database.")
	note(slices.ContainsFunc(r.Uses, func(u Use) bool { return u.Remedy == "" }),
		"No setting helps the uses that have no remedy. Give their keys one hash tag, or pin their databases to one named shard of a pool that is not a Cluster.")
	if r.Spread != nil && len(r.Uses) > 0 {
		note(true, fmt.Sprintf("About %.0f%% of the requests would still spread over the shards.", 100**r.Spread))
	}
	note(r.Spread == nil && len(r.Uses) > 0, "The share of requests that would still spread is unknown, since none was sampled. Sampling needs hot_keys to be on.")
}
