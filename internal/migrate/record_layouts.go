package migrate

import (
	"cmp"
	"maps"
	"slices"

	"github.com/ringproxy/ringproxy/internal/topology"
)

// maxUsed bounds how many layouts back a proxy's file is known to be an old one.
const maxUsed = 64

// Layouts is the part of a Record by which a proxy finds the keys, whatever its file says.
type Layouts struct {
	// ID is the same in all of one pool's records. It tells them from one that a server has
	// brought along from another pool.
	ID string `json:"id,omitempty"`
	// Placements has the record's own by fingerprint, and any that have been proposed to follow them.
	Placements map[string]Placement `json:"placements,omitempty"`
	// Used has the last generation of each placement, and of each Claim.File, that keys have been placed by.
	Used map[string]int64 `json:"used,omitempty"`
}

// A Placement is a description as a proxy has given it.
type Placement struct {
	Pool string `json:"pool"`
	// At is when, in Unix milliseconds. Descriptions of one placement differ only in how its shards
	// are reached, and the latest stands.
	At int64 `json:"at"`
	topology.Description
}

// A Claim is what a proxy adds to every record that it knows of.
type Claim struct {
	// ID is for a pool's first record.
	ID         string
	Placements map[string]Placement
	// File names the proxy's file, whose placement has the Fingerprint.
	File, Fingerprint string
}

func (l Layouts) merge(other Layouts) Layouts {
	if l.ID == "" || other.ID != "" && other.ID < l.ID {
		l.ID = other.ID
	}
	for fingerprint, theirs := range other.Placements {
		own, ok := l.Placements[fingerprint]
		if !ok || theirs.At > own.At || theirs.At == own.At && comparePlacements(theirs, own) > 0 {
			l.Placements = with(l.Placements, fingerprint, theirs)
		}
	}
	for name, generation := range other.Used {
		if own, ok := l.Used[name]; !ok || generation > own {
			l.Used = with(l.Used, name, generation)
		}
	}
	if len(l.Used) > maxUsed {
		used := maps.Clone(l.Used)
		latestFirst := slices.SortedFunc(maps.Keys(used), func(a, b string) int { return cmp.Or(cmp.Compare(used[b], used[a]), cmp.Compare(a, b)) })
		for _, name := range latestFirst[maxUsed:] {
			delete(used, name)
		}
		l.Used = used
	}
	return l
}

// comparePlacements settles a tie, so that two proxies do not keep overwriting each other.
func comparePlacements(a, b Placement) int {
	return cmp.Or(cmp.Compare(a.Pool, b.Pool), slices.CompareFunc(a.Shards, b.Shards, func(a, b topology.DescribedShard) int {
		return cmp.Compare(a.Server(), b.Server())
	}))
}

// inherit gives a record what still holds of the one before it, and a proxy's claim.
func (r Record) inherit(old Record, claim Claim) Record {
	if r.Generation == 0 || claim.ID == "" {
		return r
	}
	r.Layouts.ID = cmp.Or(r.Layouts.ID, old.Layouts.ID, claim.ID)
	kept := Layouts{Used: old.Layouts.Used, Placements: map[string]Placement{}}
	own := Layouts{Used: map[string]int64{r.To: r.Generation}, Placements: claim.Placements}
	for _, fingerprint := range []string{r.From, r.To} {
		if placement, ok := old.Layouts.Placements[fingerprint]; ok {
			kept.Placements[fingerprint] = placement
		}
	}
	if r.From != "" {
		own.Used[r.From] = r.Generation - 1
	}
	if claim.Fingerprint == r.To {
		own.Used[claim.File] = r.Generation
	}
	r.Layouts = r.Layouts.merge(kept).merge(own)
	return r
}

// Claim replaces what the keeper adds to the record.
func (k *Keeper) Claim(claim Claim) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.claim = claim
	k.record = k.record.inherit(k.record, claim)
}

// Trust takes a record, which may be zero, for the pool's own. From then on the keeper heeds none with another ID.
func (k *Keeper) Trust(record Record) {
	k.update(func(r Record) Record { k.isLoyal = true; return r.Merge(record) })
}

// isForeign needs the mutex. Two proxies can make a pool's first record at once, each with its own ID.
func (k *Keeper) isForeign(r Record) bool {
	if k.fleet != "" {
		return r.Fleet != k.fleet
	}
	isSame := r.Generation == k.record.Generation && r.To == k.record.To
	return k.isLoyal && r.Layouts.ID != "" && r.Layouts.ID != cmp.Or(k.record.Layouts.ID, k.claim.ID) && !isSame
}
