package export

import "github.com/ringproxy/ringproxy/internal/migrate"

// A Phase is how far a migration has come.
type Phase string

// The phases.
const (
	Waiting Phase = "waiting"
	Moving  Phase = "moving"
	Done    Phase = "done"
)

// A Migration is how far a pool's keys have come to their new owners.
type Migration struct {
	Phase Phase `json:"phase"`
	// Auto says that the file has no migrate_from, which would have to be taken out.
	Auto bool `json:"auto,omitempty"`
	// Queued says that the file has been edited again, and that another migration will follow.
	Queued bool `json:"queued,omitempty"`
	migrate.Progress
	// Warnings are about what does not hold it up.
	Warnings []string `json:"warnings,omitempty"`
}

// A Leaving shard is one that is being drained, or has been. Its JSON is a stable interface.
type Leaving struct {
	Name  string       `json:"name"`
	State LeavingState `json:"state"`
}

// A LeavingState says whether a shard can be taken away.
type LeavingState string

// Only one that is Empty or Abandoned can. Checking lasts for the moment in which it is asked for its keys.
const (
	Draining  LeavingState = "draining"
	Checking  LeavingState = "checking"
	Empty     LeavingState = "empty"
	Abandoned LeavingState = "abandoned"
	HoldsKeys LeavingState = "holds_keys"
	Unknown   LeavingState = "unknown"
)

// String is a sentence for people.
func (l Leaving) String() string {
	return "shard " + l.Name + map[LeavingState]string{
		Draining:  " is draining, and still has keys",
		Checking:  " is being checked for keys",
		Empty:     " is empty, and can be taken away",
		Abandoned: " is given up, and can be taken away",
		HoldsKeys: " is off the ring and holds keys that no client can reach; find out whose they are, and see docs/migrate-from.md",
		Unknown:   " is off the ring, and cannot be asked whether it holds keys; if it is dead for good, add abandon: true",
	}[l.State]
}

// Finish makes it Done, and keeps its counts.
func (m *Migration) Finish() {
	m.Phase, m.Problem, m.SecondsLeft, m.Stuck, m.StuckKeys = Done, "", 0, 0, nil
}

// Fraction is how much of the sweep is over.
func (m *Migration) Fraction() float64 {
	if m.Phase == Done {
		return 1
	}
	return min(max(float64(m.Scanned)/float64(max(m.Total, 1)), 0), 1)
}

var (
	keysMoved          = define(counter, "migration_keys_moved_total", "Keys that this proxy has moved.", "pool")
	conflicts          = define(gauge, "migration_conflicts", "Copies of keys that are set aside on the shards.", "pool")
	conflictsFound     = define(counter, "migration_conflicts_total", "Times that this proxy has set a copy aside, or for memcached dropped two.", "pool")
	stuckKeys          = define(gauge, "migration_stuck_keys", "Keys that are known not to move.", "pool")
	migrationWarnings  = define(gauge, "migration_warnings", "Warnings that the status has about the migration.", "pool")
	migrationPhase     = define(gauge, "migration_phase", "1 for the phase that the migration is in.", "pool", "phase")
	migrationProgress  = define(gauge, "migration_progress_ratio", "The fraction of keys that the sweep has looked at.", "pool")
	migrationRemaining = define(gauge, "migration_remaining_seconds", "An estimate of the time that the sweep still needs.", "pool")
	migrationPaused    = define(gauge, "migration_paused", "1 if a problem holds the migration up, else 0.", "pool")
)

func (e emitter) migration(r Report) {
	e.value(keysMoved, float64(r.KeysMoved), r.Name)
	e.value(conflicts, float64(r.Conflicts), r.Name)
	e.value(conflictsFound, float64(r.ConflictsFound), r.Name)
	m := r.Migration
	if m == nil {
		return
	}
	for _, phase := range []Phase{Waiting, Moving, Done} {
		e.value(migrationPhase, truth[m.Phase == phase], r.Name, string(phase))
	}
	e.value(migrationProgress, m.Fraction(), r.Name)
	e.value(migrationRemaining, m.SecondsLeft, r.Name)
	e.value(stuckKeys, float64(m.Stuck), r.Name)
	e.value(migrationWarnings, float64(len(m.Warnings)), r.Name)
	e.value(migrationPaused, truth[m.Problem != ""], r.Name)
}
