package redis

import (
	"fmt"
	"testing"

	"github.com/ringproxy/ringproxy/internal/topology"
)

func viewOf(t *testing.T, text string) view {
	lines, err := parseNodes(text)
	if err != nil {
		t.Fatal(err)
	}
	return view{"asked", lines}
}

func TestViewsAreMergedByEpoch(t *testing.T) {
	const stale = `a 10.0.0.1:1@2 master,fail - 0 0 1 disconnected 0-99
b 10.0.0.2:1@2 slave a 0 0 1 connected
c 10.0.0.3:1@2,c.example myself,master - 0 0 2 connected 100-16383
`
	for name, tc := range map[string]struct {
		views []string
		style endpointStyle
		want  string
	}{
		"one view":    {[]string{stale}, byIP, "10.0.0.1:1[10.0.0.2:1] 10.0.0.3:1[] [] 0"},
		"by hostname": {[]string{stale}, byHostname, "10.0.0.1:1[10.0.0.2:1] c.example:1[] [] 0"},
		"a failover that one node knows of": {
			[]string{"b 10.0.0.2:1@2 myself,master - 0 0 3 connected 0-99\n", stale}, byIP, "10.0.0.2:1[] 10.0.0.3:1[] [] 0",
		},
		"a node that knows no address of its own": {[]string{"a :7@8 myself,master - 0 0 0 connected 0-16383\n"}, byIP, "asked:7[] asked:7[] [] 0"},
		"IPv6, and slots with no master":          {[]string{"a ::1:7@8 myself,master - 0 0 0 connected 0 2-16382\n"}, byIP, "[::1]:7[] [::1]:7[] [] 2"},
		"a slot on its way": {
			[]string{"a h:1@2 myself,master - 0 0 1 connected 0-16383 [7->-b]\nb h:2@3 master - 0 0 0 connected\n"}, byIP, "h:1[] h:1[] [7] 0",
		},
	} {
		var views []view
		for _, text := range tc.views {
			views = append(views, viewOf(t, text))
		}
		state, unserved := stateOf(views, tc.style)
		first, last := state.Masters[state.Owners[0]], state.Masters[state.Owners[topology.Slots-1]]
		if got := fmt.Sprintf("%s%s %s%s %v %d", first.Address, first.Replicas, last.Address, last.Replicas, state.Open, unserved); got != tc.want {
			t.Errorf("%s: got %s, want %s", name, got, tc.want)
		}
	}
}

func FuzzParseNodes(f *testing.F) {
	f.Add("a h:1@2,name,shard-id=x myself,master - 0 0 1 connected 0-16383 [7->-b] [8-<-c]\nb :0@0 slave,noaddr a 0 0 0 connected\n")
	f.Add("a h:1 master - 0 0 1 connected 9-16384")
	f.Add("a h:1 master - 0 0 1 connected -5 [")
	f.Fuzz(func(t *testing.T, text string) {
		lines, err := parseNodes(text)
		if err != nil {
			return
		}
		state, _ := stateOf([]view{{"h", lines}}, byIP)
		for slot := 0; state != nil && slot < topology.Slots; slot++ {
			if int(state.Owners[slot]) >= len(state.Masters) {
				t.Fatalf("slot %d has master %d of %d", slot, state.Owners[slot], len(state.Masters))
			}
		}
	})
}
