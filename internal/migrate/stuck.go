package migrate

import (
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/ringproxy/ringproxy/internal/topology"
)

const (
	// maxStuck is how many of a source's keys are remembered. Later passes find the others.
	maxStuck = 1000
	// maxStuckShown is how many of them a Progress names.
	maxStuckShown = 20
	// stuckRest is the least time between tries of one key. A try that takes long earns more.
	stuckRest = time.Second
)

// A StuckKey is one that cannot be moved.
type StuckKey struct {
	DB      int    `json:"db"`
	Key     string `json:"key"`
	Shard   string `json:"shard"`
	Problem string `json:"problem"`
}

type stuckKey struct {
	StuckKey
	restsUntil time.Time
}

func (k stuckKey) err() error {
	return fmt.Errorf("the key '%s' cannot be moved: %s", k.Key, k.Problem)
}

// stuckKeys are one source's. Any goroutine may use them.
type stuckKeys struct {
	mu   sync.Mutex
	keys map[topology.Key]stuckKey
}

func (s *source) noteStuck(key topology.Key, err error, took time.Duration) error {
	shown := StuckKey{key.DB, shownName(s.layout, key.Name), s.shard.Name, err.Error()}
	next := stuckKey{shown, time.Now().Add(max(stuckRest, 4*took))}
	s.stuck.mu.Lock()
	defer s.stuck.mu.Unlock()
	_, known := s.stuck.keys[key]
	if !known {
		s.keeper.log.Warn("a key cannot be moved; mend the cause, or delete the key on its shard", "db", key.DB, "key", shown.Key, "shard", shown.Shard, "error", err)
	}
	if s.stuck.keys == nil {
		s.stuck.keys = map[topology.Key]stuckKey{}
	}
	if known || len(s.stuck.keys) < maxStuck {
		s.stuck.keys[key] = next
	}
	return next.err()
}

// firstResting returns the position of the first key that is not to be tried yet, or -1.
func (s *stuckKeys) firstResting(db int, names []string) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for i := 0; len(s.keys) > 0 && i < len(names); i++ {
		if key, ok := s.keys[topology.Key{DB: db, Name: names[i]}]; ok && time.Now().Before(key.restsUntil) {
			return i, key.err()
		}
	}
	return -1, nil
}

func (s *stuckKeys) clear(db int, names []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for i := 0; len(s.keys) > 0 && i < len(names); i++ {
		delete(s.keys, topology.Key{DB: db, Name: names[i]})
	}
}

func (s *stuckKeys) list() (keys []topology.Key, shown []StuckKey) {
	s.mu.Lock()
	defer s.mu.Unlock()
	keys = slices.SortedFunc(maps.Keys(s.keys), compareKeys)
	for _, key := range keys[:min(len(keys), maxStuckShown)] {
		shown = append(shown, s.keys[key].StuckKey)
	}
	return keys, shown
}

func (s *stuckKeys) reset() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.keys = nil
}
