package migrate

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"slices"

	"github.com/ringproxy/ringproxy/internal/topology"
)

// recordFormat changes only if a proxy that knows the earlier one would misread a record.
const recordFormat = 1

// maxRuns is enough to tell a shard that has restarted once from one that has more often.
const maxRuns = 3

// A Phase is where a pool is in a migration.
type Phase string

// The phases.
const (
	Preparing Phase = "preparing"
	Moving    Phase = "moving"
	Stable    Phase = "stable"
)

// Compare orders the phases of one generation.
func (p Phase) Compare(other Phase) int {
	order := []Phase{Preparing, Moving, Stable}
	return slices.Index(order, p) - slices.Index(order, other)
}

// A Record is what is known of a pool's layout and its last migration. Every shard has a copy, as JSON,
// which is a stored format. Any two copies merge into one that is behind neither, so a shard
// that has lost its copy or has an old one sends nobody back. The zero Record stands for
// none. A Record's maps are never changed in place.
type Record struct {
	Format int `json:"format"`
	// Fleet is empty for a proxy that has none.
	Fleet string `json:"fleet,omitempty"`
	// Generation goes up with each plan, and a rollback is a plan.
	Generation int64 `json:"generation"`
	topology.Plan
	Phase Phase `json:"phase"`
	// Rollback says that the plan undoes one that had not ended.
	Rollback bool `json:"rollback,omitempty"`
	// Complete says that Runs goes back to a time when no key had two copies.
	Complete bool `json:"complete,omitempty"`
	// Bypassed is a placement that clients have used though its keys had not been fetched.
	Bypassed string `json:"bypassed,omitempty"`
	// Strayed is one that a proxy has served beside the record's, with no migration.
	Strayed string `json:"strayed,omitempty"`
	// Runs lists each shard's Server.Run values, sorted, up to maxRuns.
	Runs map[string][]string `json:"runs,omitempty"`
	// Emptied has the last pass over each source that found no key to move.
	Emptied map[string]Pass `json:"emptied,omitempty"`
	Layouts Layouts         `json:"layout,omitzero"`
}

// A Pass is a whole scan of one run of a source. Serial counts that source's passes.
type Pass struct {
	Serial int    `json:"serial"`
	Run    string `json:"run"`
}

// ParseRecord reverses String.
func ParseRecord(text string) (r Record, err error) {
	if text == "" {
		return r, nil
	}
	if err = json.Unmarshal([]byte(text), &r); err != nil || r.Generation < 1 || r.To == "" {
		return Record{}, nil // it is written again from another shard's
	}
	if r.Format != recordFormat {
		return Record{}, fmt.Errorf("the migration's record has format %d, which needs a later version of ringproxy", r.Format)
	}
	return r, nil
}

// String is empty for the zero Record.
func (r Record) String() string {
	if r.Generation == 0 {
		return ""
	}
	text, _ := json.Marshal(r) // its types always encode
	return string(text)
}

// IsUnfinished reports whether keys may be on their earlier owners.
func (r Record) IsUnfinished() bool { return r.From != "" && r.Phase != Stable }

// Merge returns what both records say together. Where they contradict each other r stands.
func (r Record) Merge(other Record) Record {
	if other.Generation > r.Generation {
		return other
	}
	if other.Generation < r.Generation || other.To != r.To {
		return r
	}
	if other.Phase.Compare(r.Phase) > 0 {
		r.Phase = other.Phase
	}
	r.Layouts = r.Layouts.merge(other.Layouts)
	r.From, r.Bypassed = cmp.Or(r.From, other.From), cmp.Or(r.Bypassed, other.Bypassed)
	r.Strayed = cmp.Or(r.Strayed, other.Strayed)
	r.Rollback, r.Complete = r.Rollback || other.Rollback, r.Complete || other.Complete
	for shard, runs := range other.Runs {
		r = r.withRuns(shard, runs...)
	}
	for shard, pass := range other.Emptied {
		if own := r.Emptied[shard]; cmp.Or(pass.Serial-own.Serial, cmp.Compare(pass.Run, own.Run)) > 0 {
			r.Emptied = with(r.Emptied, shard, pass)
		}
	}
	return r
}

func (r Record) withRuns(shard string, runs ...string) Record {
	all := slices.Compact(slices.Sorted(slices.Values(slices.Concat(r.Runs[shard], runs))))
	if all = all[:min(len(all), maxRuns)]; !slices.Equal(all, r.Runs[shard]) {
		r.Runs = with(r.Runs, shard, all)
	}
	return r
}

func with[V []string | Pass | Placement | int64](old map[string]V, key string, value V) map[string]V {
	next := map[string]V{}
	maps.Copy(next, old)
	next[key] = value
	return next
}

// Restarted names the shards that have restarted or failed over since keys began to move.
func (r Record) Restarted() (shards []string) {
	for _, shard := range slices.Sorted(maps.Keys(r.Runs)) {
		if len(r.Runs[shard]) > 1 {
			shards = append(shards, shard)
		}
	}
	return shards
}

// newer returns the one of two shards whose copy of a key is proved to be the newer if both
// have one, or nil.
//
// Clients use a key on one shard only once the other has none. So a shard that has been one
// process throughout, and has the key, has had it ever since clients last wrote it elsewhere.
// That leaves a second copy one way to arise: the other shard has come back with older data.
// If that shard has done so twice, clients may have begun the key anew while it lacked it.
func (r Record) newer(a, b *topology.Shard) *topology.Shard {
	switch runs := [2]int{len(r.Runs[a.Name]), len(r.Runs[b.Name])}; {
	case !r.Complete || r.Bypassed != "":
	case runs == [2]int{1, 2}:
		return a
	case runs == [2]int{2, 1}:
		return b
	}
	return nil
}

// favoursSource guesses which copy to serve of a key that this proxy's clients have not used.
func (r Record) favoursSource(from *topology.Shard) bool {
	if r.Bypassed != "" {
		return r.Bypassed == r.From
	}
	return r.Phase != Stable && (r.Rollback || len(r.Runs[from.Name]) == 1 && r.Complete)
}
