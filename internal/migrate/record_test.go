package migrate

import (
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/topology"
)

const storedRecord = `{"format":1,"fleet":"aada1c23","generation":4,"from":"01","to":"02","phase":"moving","rollback":true,"complete":true,` +
	`"bypassed":"01","strayed":"03","runs":{"a":["x","y"]},"emptied":{"a":{"serial":2,"run":"y"}},"layout":{"id":"P","placements":{` +
	`"01":{"pool":"p","at":7,"cluster":"c"},"02":{"pool":"p","at":8,"shards":[{"name":"a","weight":2,"addr":"h:1","tls":true},{"name":"b","weight":1,"master":"m"}],` +
	`"pins":[{"db":0,"prefix":"/w==","shard":"a"}],"distribution":"ketama","vnodes":9,"hash":"md5","unsigned_chars":true,"hash_tag":"e30="}},"used":{"01":3}}}`

// Proxies of different versions share these, so a change here needs a migration.
func TestTheStoredFormatsStayAsTheyAre(t *testing.T) {
	want := Record{
		Format: 1, Fleet: "aada1c23", Generation: 4, Plan: topology.Plan{From: "01", To: "02"}, Phase: Moving, Rollback: true, Complete: true,
		Bypassed: "01", Runs: map[string][]string{"a": {"x", "y"}}, Emptied: map[string]Pass{"a": {2, "y"}}, Strayed: "03",
		Layouts: Layouts{ID: "P", Used: map[string]int64{"01": 3}, Placements: map[string]Placement{
			"01": {"p", 7, topology.Description{Cluster: "c"}},
			"02": {"p", 8, topology.Description{
				Shards:       []topology.DescribedShard{{Name: "a", Weight: 2, Addr: "h:1", TLS: true}, {Name: "b", Weight: 1, Master: "m"}},
				Pins:         []topology.DescribedPin{{DB: new(0), Prefix: []byte{255}, Shard: "a"}},
				Distribution: "ketama", VNodes: 9, Hash: "md5", UnsignedChars: true, HashTag: []byte("{}"),
			}},
		}},
	}
	if got, err := ParseRecord(storedRecord); err != nil || !reflect.DeepEqual(got, want) || want.String() != storedRecord {
		t.Errorf("it is read as %+v, %v, and written as %s", got, err, want)
	}
	names := []string{
		RecordNote.Library(), MarkNote.Library(), OwnKeyPrefix + string(RecordNote), OwnKeyPrefix + string(MarkNote),
		sourceLock, targetLock(&topology.Shard{Name: "a"}), conflictName(topology.Key{DB: 3, Name: "a:b"}, nil),
	}
	if want := []string{
		"ringproxy_record", "ringproxy_migration", "ringproxy:migration:record", "ringproxy:migration:marker",
		"ringproxy:migration:lock", "ringproxy:migration:lock:a", "ringproxy:migration:conflict:3:e3b0c44298fc1c14:a:b",
	}; !slices.Equal(names, want) {
		t.Errorf("got %q, want %q", names, want)
	}
}

func TestADamagedRecordCountsAsNoneAndALaterFormatIsAnError(t *testing.T) {
	for _, text := range []string{"", "{", "[]", `{"format":1,"generation":0,"to":"02"}`, `{"format":1,"generation":1}`, storedRecord[:40]} {
		if got, err := ParseRecord(text); err != nil || got.Generation != 0 {
			t.Errorf("%q is read as %+v, %v", text, got, err)
		}
	}
	if _, err := ParseRecord(`{"format":2,"generation":1,"to":"02"}`); err == nil || !strings.Contains(err.Error(), "later version") {
		t.Errorf("got %v", err)
	}
}

// randomRecord gives each generation one plan, as a pool does.
func randomRecord(random *rand.Rand) Record {
	generation := 1 + random.Int64N(2)
	r := Record{
		Format: recordFormat, Generation: generation, Plan: topology.Plan{From: fmt.Sprint(generation), To: fmt.Sprint(generation + 1)},
		Phase: []Phase{Preparing, Moving, Stable}[random.IntN(3)], Rollback: random.IntN(2) == 0, Complete: random.IntN(2) == 0,
	}
	for range random.IntN(5) {
		shard, run := string(rune('a'+random.IntN(2))), fmt.Sprint(random.IntN(5))
		r.Layouts = r.Layouts.merge(Layouts{
			ID: run, Used: map[string]int64{shard: random.Int64N(3)},
			Placements: map[string]Placement{shard: {Pool: run, At: random.Int64N(2)}},
		})
		if r = r.withRuns(shard, run); random.IntN(2) == 0 {
			r.Emptied = with(r.Emptied, shard, Pass{1 + random.IntN(2), run})
		}
	}
	return r
}

func TestRecordsMergeInAnyOrderAndOnlyGoForward(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for range 5000 {
		a, b, c := randomRecord(random), randomRecord(random), randomRecord(random)
		before := a.String() + b.String()
		merged := a.Merge(b)
		for law, sides := range map[string][2]Record{
			"the order matters":    {merged, b.Merge(a)},
			"the grouping matters": {merged.Merge(c), a.Merge(b.Merge(c))},
			"a repeat matters":     {merged, merged.Merge(a).Merge(b)},
			"a lost copy matters":  {a, Record{}.Merge(a).Merge(Record{})},
		} {
			if sides[0].String() != sides[1].String() {
				t.Fatalf("%s:\n%s\n%s", law, sides[0], sides[1])
			}
		}
		if merged.Generation < a.Generation || merged.Generation == a.Generation && (merged.Phase.Compare(a.Phase) < 0 || len(merged.Restarted()) < len(a.Restarted())) {
			t.Fatalf("%s is behind %s", merged, a)
		}
		if a.String()+b.String() != before {
			t.Fatalf("a merge has changed %s", before)
		}
	}
}

func TestACopyIsProvedNewerOnlyByOneRestartInAWholeHistory(t *testing.T) {
	a, b := &topology.Shard{Name: "a"}, &topology.Shard{Name: "b"}
	runs := func(ofA, ofB string) map[string][]string {
		return map[string][]string{"a": strings.Split(ofA, ""), "b": strings.Split(ofB, "")}
	}
	for i, tc := range []struct {
		Record
		want *topology.Shard
	}{
		{Record{Complete: true, Runs: runs("1", "12")}, a},
		{Record{Complete: true, Runs: runs("12", "1")}, b},
		{Record{Complete: true, Runs: runs("1", "1")}, nil},
		{Record{Complete: true, Runs: runs("12", "12")}, nil},
		{Record{Complete: true, Runs: runs("1", "123")}, nil},
		{Record{Complete: true, Runs: runs("", "12")}, nil},
		{Record{Runs: runs("1", "12")}, nil},
		{Record{Complete: true, Bypassed: "02", Runs: runs("1", "12")}, nil},
	} {
		if got := tc.newer(a, b); got != tc.want {
			t.Errorf("case %d: got %v, want %v", i, got, tc.want)
		}
	}
}

func FuzzParseRecord(f *testing.F) {
	f.Add(storedRecord)
	f.Add(`{"format":1,"generation":1,"to":"x","runs":{"a":null},"layout":null}`)
	f.Fuzz(func(t *testing.T, text string) {
		r, err := ParseRecord(text)
		if err != nil {
			return
		}
		if again, err := ParseRecord(r.String()); err != nil || again.String() != r.String() {
			t.Errorf("%s is read back as %s, %v", r, again, err)
		}
		if merged := r.Merge(r); merged.Generation != r.Generation || merged.Phase != r.Phase {
			t.Errorf("%s merges with itself to %s", r, merged)
		}
	})
}

func FuzzParseConflict(f *testing.F) {
	f.Add(conflictPrefix+"0:id:a:b", uint8(0))
	f.Add(conflictPrefix+"-1:id:k", uint8(15))
	f.Add("0:id:", uint8(1))
	f.Fuzz(func(t *testing.T, name string, db uint8) {
		if c, ok := ParseConflict(name); ok && (c.StoredName() != name || c.DB == LastDB) {
			t.Errorf("%q is read as %+v", name, c)
		}
		key := topology.Key{DB: int(db), Name: name}
		if c, ok := ParseConflict(conflictName(key, nil)); !ok || c.Key != key {
			t.Errorf("a copy of %+v is read as %+v, %v", key, c, ok)
		}
	})
}
