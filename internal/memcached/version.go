package memcached

import (
	"github.com/ringproxy/ringproxy/internal/abilities"
)

// assumedVersion is given until a shard has told its own.
const assumedVersion = "1.6.0"

// Learn implements abilities.Learner.
func (s *Service) Learn(shard string, has abilities.Shard) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.shards[shard] = has
}

// Forget implements abilities.Learner.
func (s *Service) Forget(shard string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.shards, shard)
}

func (s *Service) lowestVersion() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return abilities.LowestVersion(s.shards, assumedVersion).String()
}
