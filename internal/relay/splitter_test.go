package relay

import (
	"slices"
	"testing"
)

func TestASplitterGivesEachShardItsKeysInOrder(t *testing.T) {
	var s Splitter
	for _, shards := range [][]int{{2, 0, 2, 2, 1, 0}, {1}, {0, 1, 1}} {
		s.Reset(3)
		want := map[int][]int{}
		for key, shard := range shards {
			s.Add(shard)
			want[shard] = append(want[shard], key)
		}
		for key, shard := range shards {
			if p := s.Pieces[s.Order[key]]; len(s.Pieces) != len(want) || p.Place != shard || !slices.Equal(slices.Collect(s.KeysOf(p)), want[shard]) {
				t.Errorf("with %v, key %d is in %+v", shards, key, p)
			}
		}
	}
}
