package rights

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

func TestPatternsMatchAsOnRedis(t *testing.T) {
	c, random := testenv.Dial(t, testenv.StartRedis(t).Addr), rand.New(rand.NewPCG(1, 2))
	word := func(parts ...string) (text string) {
		for range 1 + random.IntN(5) {
			text += parts[random.IntN(len(parts))]
		}
		return text
	}
	var keys []string
	for range 200 {
		keys = append(keys, word("a", "b", "c", "*", "-", "]", `\`))
		c.Do("SET", keys[len(keys)-1], "v")
	}
	keys = slices.Compact(slices.Sorted(slices.Values(keys)))
	for range 3000 {
		pattern := word("a", "b", "c", "*", "*", "?", "[", "[^", "]", "-", `\`)
		var want []string
		for key := range c.Do("KEYS", pattern).All() {
			want = append(want, key.String())
		}
		slices.Sort(want)
		if got := slices.DeleteFunc(slices.Clone(keys), func(key string) bool { return !match(pattern, []byte(key)) }); !slices.Equal(got, want) {
			t.Fatalf("%s matches %q, and on Redis %q", pattern, got, want)
		}
	}
}

func FuzzMatch(f *testing.F) {
	f.Add(`a*[^b-d\]]?\*`, []byte("axxe1*"))
	f.Fuzz(func(t *testing.T, pattern string, text []byte) {
		if match(pattern, text) && !strings.HasPrefix(string(text), string(literalStart([]byte(pattern)))) {
			t.Errorf("%q matches %q", pattern, text)
		}
	})
}
