package migrate

import (
	"context"
	"testing"

	"github.com/ringproxy/ringproxy/internal/testenv"
	"github.com/ringproxy/ringproxy/internal/topology"
)

type sizedStore struct {
	Store
	sizes []int64
}

func (s sizedStore) Sizes(context.Context, *topology.Shard, int, []string) ([]int64, error) {
	return s.sizes, nil
}

// A key that has moved since it was put in a batch has the size 0.
func TestKeysThatHaveGoneDoNotChangeABatchsWay(t *testing.T) {
	for _, tc := range []struct {
		sizes []int64
		way   Way
	}{
		{[]int64{directBytes}, Direct},
		{[]int64{0, directBytes, 0, 0}, Direct},
		{[]int64{0, directBytes - 1}, Dumped},
		{[]int64{directBytes, 1, 0}, Dumped},
	} {
		c := &carrier{store: sizedStore{sizes: tc.sizes}, keeper: new(Keeper), used: new(usedKeys)}
		m := &move{carrier: c, from: &topology.Shard{Name: "a"}, to: &topology.Shard{Name: "b"}, keys: make([]string, len(tc.sizes))}
		c.keeper.ways.set(m.from, m.to, Direct)
		testenv.Check(t, m.fit(t.Context()))
		if m.chooseWay(); m.way != tc.way {
			t.Errorf("keys of the sizes %v go by %s, want %s", tc.sizes, m.way, tc.way)
		}
	}
}
