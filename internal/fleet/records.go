// Package fleet makes proxies agree, through etcd, on where a pool's keys are. It knows
// neither protocols nor shards: a Host acts on what is agreed.
//
// A pool's state goes round like this, each step one transaction on what was read:
//
//	stable ──every proxy wants the plan──► preparing ──every proxy has paused──► moving
//	   ▲                                       ▲──────every proxy wants it undone──┤
//	   └──────────────────────────────the sweep has ended──────────────────────────┘
//
// Every proxy means every one whose lease is alive. A proxy serves only while it has a
// permit, which runs out before its lease can. One goroutine, in Member.Run, owns a
// member's state; a second only renews the permit.
package fleet

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// The records are JSON under <prefix><pool>/, and are a stored format.
const (
	stateKey   = "state"
	sweeperKey = "sweeper" // a migrate.Progress, under the sweeper's lease
	proxiesKey = "proxies/"
	// format changes only if a proxy that knows the earlier one would misread the records.
	format = 1
)

// A Phase is where a pool is in a migration.
type Phase string

// The phases.
const (
	Stable    Phase = "stable"
	Preparing Phase = "preparing"
	Moving    Phase = "moving"
)

// A State is what the fleet routes by.
type State struct {
	Format int `json:"format"`
	topology.Plan
	Phase Phase `json:"phase"`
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
}

// A snapshot is a pool's records at one revision.
type snapshot struct {
	revision, stateRevision int64
	state                   State
	proxies                 map[string]proxyRecord
	sweeper                 clientv3.LeaseID
	progress                migrate.Progress
}

func (m *Member) read(ctx context.Context) (*snapshot, error) {
	res, err := m.etcd.Get(ctx, m.prefix, clientv3.WithPrefix())
	if err != nil {
		return nil, err
	}
	s := &snapshot{revision: res.Header.Revision, proxies: map[string]proxyRecord{}}
	for _, kv := range res.Kvs {
		switch key := strings.TrimPrefix(string(kv.Key), m.prefix); {
		case key == stateKey:
			if s.stateRevision, err = kv.ModRevision, json.Unmarshal(kv.Value, &s.state); err == nil && s.state.Format != format {
				err = fmt.Errorf("format %d is not known to this version", s.state.Format)
			}
		case key == sweeperKey:
			s.sweeper, err = clientv3.LeaseID(kv.Lease), json.Unmarshal(kv.Value, &s.progress)
		case strings.HasPrefix(key, proxiesKey):
			var record proxyRecord
			err = json.Unmarshal(kv.Value, &record)
			s.proxies[strings.TrimPrefix(key, proxiesKey)] = record
		}
		if err != nil {
			return nil, fmt.Errorf("the record %s: %w", kv.Key, err)
		}
	}
	return s, nil
}

func encode[T State | proxyRecord | migrate.Progress](record T) string {
	text, _ := json.Marshal(record) // these types always encode
	return string(text)
}

// commit does something only if the state is as it was read and the conditions hold.
func (m *Member) commit(ctx context.Context, s *snapshot, op clientv3.Op, conditions ...clientv3.Cmp) (bool, error) {
	unchanged := clientv3.Compare(clientv3.ModRevision(m.prefix+stateKey), "=", s.stateRevision)
	res, err := m.etcd.Txn(ctx).If(append(conditions, unchanged)...).Then(op).Commit()
	return err == nil && res.Succeeded, err
}

// advance changes the state, unless a proxy has joined or spoken since the snapshot.
func (m *Member) advance(ctx context.Context, s *snapshot, plan topology.Plan, phase Phase) error {
	quiet := clientv3.Compare(clientv3.ModRevision(m.prefix+proxiesKey), "<", s.revision+1).WithPrefix()
	_, err := m.commit(ctx, s, clientv3.OpPut(m.prefix+stateKey, encode(State{format, plan, phase})), quiet)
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
