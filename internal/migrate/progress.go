package migrate

import (
	"cmp"
	"sync"
	"time"
)

// Progress is how far a sweep has come.
type Progress struct {
	// Scanned and Total count the keys on the earlier shards, moving or not.
	Scanned       int64   `json:"keys_scanned"`
	Total         int64   `json:"keys_total"`
	Moved         int64   `json:"keys_moved"`
	KeysPerSecond float64 `json:"keys_per_second"`
	SecondsLeft   float64 `json:"seconds_left"`
	// Problem says why it is paused, if it is.
	Problem string `json:"problem,omitempty"`
	// Stuck counts the keys that are known not to move, and StuckKeys names the first few.
	Stuck     int        `json:"keys_stuck,omitempty"`
	StuckKeys []StuckKey `json:"stuck_keys,omitempty"`
	// Ways is empty for a cache, whose items have only one.
	Ways []PairsWay `json:"ways,omitempty"`
}

// A Meter is the latest Progress. Any goroutine may use it.
type Meter struct {
	mu       sync.Mutex
	progress Progress
}

// Read returns the latest.
func (m *Meter) Read() Progress {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.progress
}

// Set replaces it.
func (m *Meter) Set(p Progress) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.progress = p
}

func (s *sweep) update(change func(*Progress)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	p, elapsed := &s.progress, time.Since(s.began).Seconds()
	change(p)
	p.Total, p.Scanned, p.Problem, p.Stuck, p.StuckKeys = 0, 0, "", 0, nil
	for _, shard := range s.layout.Sources() {
		src := s.sources[shard.Name]
		t := s.tallies[src]
		p.Total, p.Scanned, p.Problem = p.Total+max(t.total, t.scanned), p.Scanned+t.scanned, cmp.Or(p.Problem, t.problem)
		keys, shown := src.stuck.list()
		p.Stuck, p.StuckKeys = p.Stuck+len(keys), append(p.StuckKeys, shown[:min(len(shown), maxStuckShown-len(p.StuckKeys))]...)
	}
	if p.Problem == "" && p.Stuck > 0 {
		p.Problem = stuckKey{StuckKey: p.StuckKeys[0]}.err().Error()
	}
	p.KeysPerSecond = float64(p.Moved) / max(elapsed, 1e-3)
	if p.Scanned > 0 {
		p.SecondsLeft = max(elapsed*float64(p.Total-p.Scanned)/float64(p.Scanned), s.movesLeft()/max(p.KeysPerSecond, 1))
	}
	s.meter.Set(*p)
	if time.Since(s.logged) >= logInterval {
		s.logged = time.Now()
		s.log.Info("keys are moving", "scanned", p.Scanned, "of", p.Total, "moved", p.Moved,
			"per_second", int(p.KeysPerSecond), "seconds_left", int(p.SecondsLeft))
	}
}

// movesLeft goes shard by shard, since one may lose all its keys and the others none.
func (s *sweep) movesLeft() (moves float64) {
	for _, t := range s.tallies {
		leaving := float64(s.progress.Moved) / float64(s.progress.Scanned)
		if t.scanned > 0 {
			leaving = float64(t.moved) / float64(t.scanned)
		}
		moves += min(leaving, 1) * float64(max(t.total-t.scanned, 0))
	}
	return moves
}
