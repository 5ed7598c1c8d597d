package fleet

import (
	"encoding/json"
	"reflect"
	"testing"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/topology"
)

func storedAs[T State | proxyRecord | migrate.Progress](t *testing.T, record T, text string) {
	t.Helper()
	var read T
	if err := json.Unmarshal([]byte(text), &read); err != nil || !reflect.DeepEqual(read, record) {
		t.Errorf("%s is read as %+v, %v", text, read, err)
	}
	if got := encode(record); got != text {
		t.Errorf("got %s, want %s", got, text)
	}
}

// Proxies of different versions share these, so a change here needs a migration.
func TestTheStoredFormatsStayAsTheyAre(t *testing.T) {
	plan := topology.Plan{From: "01", To: "02"}
	storedAs(t, State{format, topology.Plan{To: "02"}, migrate.Stable, 0}, `{"format":1,"to":"02","phase":"stable"}`)
	storedAs(t, State{format, plan, migrate.Preparing, 0}, `{"format":1,"from":"01","to":"02","phase":"preparing"}`)
	storedAs(t, State{format, plan, migrate.Moving, 0}, `{"format":1,"from":"01","to":"02","phase":"moving"}`)
	storedAs(t, State{format, plan, migrate.Moving, 3}, `{"format":1,"from":"01","to":"02","phase":"moving","generation":3}`)
	storedAs(t, proxyRecord{KeepsRecord: true}, `{"name":"","serving":false,"follows":0,"keeps_record":true}`)
	storedAs(t, proxyRecord{}, `{"name":"","serving":false,"follows":0}`)
	storedAs(t, proxyRecord{"n", true, &plan, 7, false}, `{"name":"n","serving":true,"wants":{"from":"01","to":"02"},"follows":7}`)
	storedAs(t, migrate.Progress{Scanned: 1, Total: 2, Moved: 3, KeysPerSecond: 4, SecondsLeft: 5, Problem: "p"},
		`{"keys_scanned":1,"keys_total":2,"keys_moved":3,"keys_per_second":4,"seconds_left":5,"problem":"p"}`)

	m := NewMember(nil, config.Etcd{Prefix: "/ringproxy/"}, "cache", nil, nil, nil)
	got := []string{m.prefix + stateKey, m.prefix + sweeperKey, m.prefix + proxiesKey, m.prefix + generationKey, m.linkPrefix}
	if want := []string{"/ringproxy/cache/state", "/ringproxy/cache/sweeper", "/ringproxy/cache/proxies/", "/ringproxy/cache/generation", "ringproxy-aada1c23-"}; !reflect.DeepEqual(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
