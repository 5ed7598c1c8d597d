package advice

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/topology"
)

func layoutWith(t *testing.T, settings string) *topology.Layout {
	t.Helper()
	cfg, err := config.Parse("f.yaml", []byte("pools:\n p:\n  listen: ':1'\n  shards: ['a:1']\n  ring: {vnodes: 1}\n  "+strings.ReplaceAll(settings, "\n", "\n  ")))
	if err != nil {
		t.Fatal(err)
	}
	layout, err := topology.NewLayout(cfg.Pools["p"], nil)
	if err != nil {
		t.Fatal(err)
	}
	return layout
}

func spanOf(layout *topology.Layout, db int, keys []string) *Span {
	var s Span
	for _, key := range keys {
		s.Add(layout, db, []byte(key))
	}
	return &s
}

func TestPrefixesStopAtAnID(t *testing.T) {
	for key, want := range map[string]string{
		"bull:mail:17:logs": "bull:mail:", "a:b:c:d:e": "a:b:c:", "app2/x": "app2/", "plain": "", "17:a": "", "9f86d081884c:a": "",
		":1:page": ":", "q:{tag}:x": "q:", "ns:\x00tags:x": "ns:", "${A}:x": "", "größe:x": "größe:", "\xff:x": "",
	} {
		if got := string(prefixOf([]byte(key))); got != want {
			t.Errorf("%q has the prefix %q, want %q", key, got, want)
		}
	}
}

func TestTheAdviceKeepsEveryUseTogether(t *testing.T) {
	for seed := range uint64(1000) {
		random := rand.New(rand.NewPCG(seed, 0))
		pick := func(from ...string) string { return from[random.IntN(len(from))] }
		given := pick("", "", "pins: [{prefix: 'a:x:'}]", "pins: [{prefix: 'a:'}, {db: 1}]", "pins: [{prefix: 'b:', db: 0}, {prefix: 'a:'}, {prefix: 'a:y:'}]")
		before, uses := layoutWith(t, given), map[*[]string]int{}
		var tally Tally
		for range 1 + random.IntN(4) {
			var keys []string
			db, tag, head := random.IntN(2), pick("", "", "{t}", "{a:1}"), pick("a:", "b:", "a:x:", "")
			for range 2 + random.IntN(2) {
				keys = append(keys, pick(head, head, head, "a:", "c:")+pick("x:", "y:", "")+tag+pick("1", "2", "3"))
				tally.Sample(before, db, []byte(keys[len(keys)-1]), 1+random.IntN(9))
			}
			s := spanOf(before, db, keys)
			s.NeedOneShard()
			tally.Count("script", s)
			uses[&keys] = db
		}
		if yaml := tally.Advise(before).YAML; yaml != "" {
			given = yaml
		}
		for keys, db := range uses {
			if spanOf(layoutWith(t, given), db, *keys).MayPart() {
				t.Fatalf("seed %d: from %v, %q in database %d can part under\n%s", seed, before.Config.Pins, *keys, db, given)
			}
		}
	}
}

func TestATallyIsBounded(t *testing.T) {
	layout := layoutWith(t, "")
	var tally Tally
	for i := range 3000 {
		word := strings.Map(func(r rune) rune { return r - '0' + 'a' }, fmt.Sprint(i))
		tally.Count("script", spanOf(layout, 0, []string{word + ":x:1", word + ":x:2"}))
		tally.Count("script", spanOf(layout, 0, []string{word + ":{t}", "other:{t}"}))
		tally.Sample(layout, 0, []byte(word+":x:1"), 1)
	}
	if len(tally.uses) > 3*maxRows+2 || len(tally.traffic) > 2*maxRows+1 {
		t.Errorf("it has %d uses and %d regions", len(tally.uses), len(tally.traffic))
	}
	if got := tally.Advise(layout).YAML; got != "cross_shard: emulate\n" {
		t.Errorf("got %s", got)
	}
}
