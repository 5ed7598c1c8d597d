package fleet

import (
	"testing"

	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/topology"
)

func TestAStateWithNoGenerationIsPlacedByTheRecord(t *testing.T) {
	record := migrate.Record{Generation: 5, Plan: topology.Plan{From: "a", To: "b"}}
	for _, tc := range []struct {
		plan        topology.Plan
		generation  int64
		isSuccessor bool
	}{
		{record.Plan, 5, true},
		{topology.Plan{To: "b"}, 5, true},
		{record.Reversed(), 6, true},
		{topology.Plan{From: "b", To: "c"}, 6, true},
		{topology.Plan{To: "a"}, 6, false},
		{topology.Plan{From: "z", To: "a"}, 6, false},
	} {
		if generation, isSuccessor := generationOf(State{Plan: tc.plan}, record); generation != tc.generation || isSuccessor != tc.isSuccessor {
			t.Errorf("%+v: got %d, %v", tc, generation, isSuccessor)
		}
	}
}
