// Package fleet makes proxies agree, through etcd, on where a pool's keys are. It knows
// neither protocols nor shards: a Host acts on what is agreed.
//
// A pool's state goes round like this, each step one transaction on what was read:
//
//	stable ──every proxy wants the plan──► preparing ──every proxy has paused──► moving
//	   ▲                                       ▲──────every proxy wants it undone──┤
//	   └──────────────────────────────the sweep has ended──────────────────────────┘
//
// The shards' migrate.Record follows the state, and puts it right if etcd loses ground.
//
// Every proxy means every one whose lease is alive. A proxy serves only while it has a
// permit, which runs out before its lease can. One goroutine, in Member.Run, owns a
// member's state; a second only renews the permit.
package fleet

import (
	"context"
	"encoding/json"
	"fmt"
	"strconv"
	"strings"

	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// The records are JSON under <prefix><pool>/, and are a stored format.
const (
	stateKey   = "state"
	sweeperKey = "sweeper" // a migrate.Progress, under the sweeper's lease
	proxiesKey = "proxies/"
	// generationKey tells a state that has been deleted on purpose from an etcd that is new.
	generationKey = "generation"
	// format changes only if a proxy that knows the earlier one would misread the records.
	format = 1
)

// A State is what the fleet routes by.
type State struct {
	Format int `json:"format"`
	topology.Plan
	Phase migrate.Phase `json:"phase"`
	// Generation is the migrate.Record's. Releases that keep no record leave it out.
	Generation int64 `json:"generation,omitempty"`
}

// A proxyRecord is what one proxy says of itself, under its lease.
type proxyRecord struct {
	// Name is for people.
	Name string `json:"name"`
	// Serving is false if its file does not describe the state, so that it uses no shard.
	Serving bool `json:"serving"`
	// Wants is the plan that it is ready for, if that is not the state's.
	Wants *topology.Plan `json:"wants,omitempty"`
	// Follows is the revision of the state that all its requests are now routed by.
	Follows int64 `json:"follows"`
	// KeepsRecord is false for releases that do not.
	KeepsRecord bool `json:"keeps_record,omitempty"`
}

// A snapshot is a pool's records at one revision.
type snapshot struct {
	revision, stateRevision int64
	state                   State
	proxies                 map[string]proxyRecord
	generation              int64
	sweeper                 Lease
	progress                migrate.Progress
}

func (m *Member) read(ctx context.Context) (*snapshot, error) {
	revision, entries, err := m.registry.Get(ctx, m.prefix)
	if err != nil {
		return nil, err
	}
	s := &snapshot{revision: revision, proxies: map[string]proxyRecord{}}
	for _, e := range entries {
		switch key := strings.TrimPrefix(e.Key, m.prefix); {
		case key == stateKey:
			if s.stateRevision, err = e.Revision, json.Unmarshal([]byte(e.Value), &s.state); err == nil && s.state.Format != format {
				err = fmt.Errorf("format %d is not known to this version", s.state.Format)
			}
		case key == generationKey:
			s.generation, err = strconv.ParseInt(e.Value, 10, 64)
		case key == sweeperKey:
			s.sweeper, err = e.Lease, json.Unmarshal([]byte(e.Value), &s.progress)
		case strings.HasPrefix(key, proxiesKey):
			var record proxyRecord
			err = json.Unmarshal([]byte(e.Value), &record)
			s.proxies[strings.TrimPrefix(key, proxiesKey)] = record
		}
		if err != nil {
			return nil, fmt.Errorf("the record %s: %w", e.Key, err)
		}
	}
	return s, nil
}

func encode[T State | proxyRecord | migrate.Progress](record T) string {
	text, _ := json.Marshal(record) // these types always encode
	return string(text)
}

// commit makes a change only if the state is as it was read and the conditions hold.
func (m *Member) commit(ctx context.Context, s *snapshot, change Entry, conditions ...Condition) (bool, error) {
	return m.registry.Commit(ctx, append(conditions, Condition{m.prefix + stateKey, ChangedAt, s.stateRevision}), change)
}

// advance changes the state, unless a proxy has joined or spoken since the snapshot.
func (m *Member) advance(ctx context.Context, s *snapshot, next State) error {
	next.Format = format
	done, err := m.registry.Commit(ctx,
		[]Condition{{m.prefix + stateKey, ChangedAt, s.stateRevision}, {m.prefix + proxiesKey, NoneChangedAfter, s.revision}},
		Entry{Key: m.prefix + stateKey, Value: encode(next)}, Entry{Key: m.prefix + generationKey, Value: strconv.FormatInt(next.Generation, 10)})
	if done {
		m.Wake() // a watch may not outlast a restore
	}
	return err
}

// all reports whether every serving proxy passes the test.
func (s *snapshot) all(test func(proxyRecord) bool) bool {
	for _, record := range s.proxies {
		if record.Serving && !test(record) {
			return false
		}
	}
	return true
}
