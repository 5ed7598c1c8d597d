package hotkeys

import (
	"fmt"
	"math"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"
	"time"
)

// A stream feeds a sketch by a clock of its own.
type stream struct {
	Sketch
	now time.Duration
}

func (s *stream) run(d time.Duration, perSecond int, keys func(i int) []string) {
	for i := range int(d.Seconds() * float64(perSecond)) {
		if s.now += time.Second / time.Duration(perSecond); s.Due() {
			names := keys(i)
			s.Sample(s.now, len(names), func(i int) Key { return Key{Name: []byte(names[i]), Shard: "a"} })
		}
	}
}

func (s *stream) summary(hide bool) *Summary {
	sum := NewSummary(hide)
	sum.Add(&s.Sketch, s.now)
	return sum
}

func TestHotKeysStandOutOfNoiseWithTheirRates(t *testing.T) {
	for _, perSecond := range []int{500, 20_000, 1_000_000} {
		var s stream
		s.run(17*time.Second, perSecond, func(i int) []string {
			switch { // a strict pattern, which a fixed gap would misread
			case i%4 == 0:
				return []string{"quarter"}
			case i%16 == 1:
				return []string{"sixteenth"}
			}
			return []string{strconv.Itoa(i)}
		})
		hot := s.summary(false).Hot()
		if len(hot) != 2 || hot[0].Key != "quarter" || hot[1].Key != "sixteenth" {
			t.Fatalf("at %d a second: %v", perSecond, hot)
		}
		for i, share := range []float64{1.0 / 4, 1.0 / 16} {
			if want := share * float64(perSecond); math.Abs(hot[i].PerSecond/want-1) > 0.25 {
				t.Errorf("%s: got %.0f a second, want %.0f", hot[i].Key, hot[i].PerSecond, want)
			}
		}
	}
}

func TestAKeyAmongManyInOneRequestIsCounted(t *testing.T) {
	var s stream
	s.run(9*time.Second, 1000, func(i int) []string {
		keys := make([]string, 100)
		for k := range keys {
			keys[k] = fmt.Sprint(i, ".", k)
		}
		keys[31], keys[64] = "hot", "hot"
		return keys
	})
	if hot := s.summary(false).Hot(); len(hot) != 1 || math.Abs(hot[0].PerSecond/2000-1) > 0.25 {
		t.Fatal(hot)
	}
}

func TestAKeyThatCoolsIsForgotten(t *testing.T) {
	var s stream
	only := func(key string) func(int) []string { return func(int) []string { return []string{key} } }
	s.run(5*time.Second, 100_000, only("old"))
	s.run(11*time.Second, 1000, only("new"))
	if hot := s.summary(false).Hot(); len(hot) != 1 || hot[0].Key != "new" {
		t.Fatal(hot)
	}
	if s.now += window; len(s.summary(false).Hot()) > 0 {
		t.Fatal("an idle pool has hot keys")
	}
}

func TestTheLargestReplyIsNeverMissedAndExpires(t *testing.T) {
	var s stream
	random := rand.New(rand.NewPCG(1, 1))
	for i := range 100_000 {
		key, size := strconv.Itoa(i%500), MinReply+random.IntN(5000)
		if i == 77_777 {
			key, size = "giant", 9000
		}
		if s.now += 10 * time.Microsecond; s.Notable(s.now, size) {
			s.NoteReply(s.now, "get", Key{Name: []byte(key)}, size)
		}
	}
	sum := s.summary(false)
	sum.Add(&s.Sketch, s.now) // as another worker that saw the same
	if large := sum.Large(); len(large) != top || large[0].Key != "giant" || large[0].Bytes != 9000 || large[1].Bytes == 9000 {
		t.Fatal(large)
	}
	if s.now += replyLife + time.Second; len(s.summary(false).Large()) > 0 {
		t.Fatal("old replies are still listed")
	}
}

func TestNamesAreEscapedCutOrHidden(t *testing.T) {
	long := strings.Repeat("k", MaxName)
	for key, want := range map[string]string{
		`é "<b>"`: `é "<b>"`, "\x1b[2J\t\n\xff\u202e": `\x1b[2J\t\n\xff\u202e`, `a\"`: `a\\"`, long: long, long + "x": long + "…",
	} {
		var s stream
		s.run(time.Second, 10, func(int) []string { return []string{key} })
		if got := s.summary(false).Hot()[0].Key; got != want {
			t.Errorf("got %s, want %s", got, want)
		}
		if got := s.summary(true).Hot()[0].Key; !strings.HasPrefix(got, "(hidden ") || len(got) != len("(hidden 123456)") {
			t.Errorf("%q is hidden as %s", key, got)
		}
	}
}

func BenchmarkRequest(b *testing.B) {
	var s Sketch
	key := []byte("key:000000000000")
	for now := time.Duration(1); b.Loop(); now += time.Microsecond {
		if s.Due() {
			key[15], key[14], key[13] = byte(now>>10), byte(now>>18), byte(now>>26)
			s.Sample(now, 1, func(int) Key { return Key{Name: key} })
		}
	}
}
