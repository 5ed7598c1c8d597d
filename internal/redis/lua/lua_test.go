package lua

import (
	"bytes"
	"reflect"
	"strings"
	"testing"
)

var reaches = map[string]Reach{
	`return redis.call('get', KEYS[1])`: {},
	`redis.call("publish", ARGV[1], 'x') redis.call('SPUBLISH', 'c', 1) return redis.call('time')`:     {},
	`local a, b = KEYS[1], KEYS[2] redis.call('lmove', a, b, 'left', ARGV[1])`:                         {},
	`local a, b = unpack(KEYS) return redis.pcall('rename', a, b)`:                                     {},
	`for i, key in ipairs(KEYS) do redis.call('set', key, ARGV[i]) end`:                                {},
	`local function drop(n, k) redis.call('del', k) end drop(1, KEYS[1]) drop(2, KEYS[#KEYS])`:         {},
	`local t = {k = 'x'} local k = KEYS[1] redis.call('xgroup', 'create', k, 'g', '$')`:                {},
	"-- redis.call('get', 'a')\n--[==[ redis.call('get', 'b') ]] ]==] return \"redis.call('get', 1)\"": {},
	`redis.call(ARGV[1], KEYS[1], 1) redis.call('del', unpack(KEYS, 2))`:                               {},

	"#!lua\nreturn server.call('incr', 'hits')":                                       {Prefixes: []string{"hits"}},
	`local p = "rq:job:" redis.call("del", p..id, p..id..":dependents")`:              {Prefixes: []string{"rq:job:"}},
	`redis.call('zunionstore', KEYS[1], 2, KEYS[2], [[other]])`:                       {Prefixes: []string{"other"}},
	`local rcall = redis.call rcall('get', KEYS[1] .. ':lock')`:                       {Extends: true},
	`local k = KEYS[1] k = k .. ':n' redis.call('get', k)`:                            {Extends: true},
	`local ok = pcall(redis.call, 'DEL', ARGV[1]..v)`:                                 {Args: []int{1}},
	`redis.call('get', ARGV[2] == '1' and KEYS[1] or ARGV[3])`:                        {Args: []int{3}},
	`redis.call('get', fast and KEYS[1] or ARGV[3])`:                                  {Args: []int{3}},
	`redis.call('del', redis.call('get', KEYS[1]))`:                                   {HasUnknown: true},
	`for _, k in ipairs(redis.call('smembers', KEYS[1])) do redis.call('del', k) end`: {HasUnknown: true},
	`redis['call']('get', 'a')`:                                                       {HasUnknown: true},
	`redis.call(unpack(ARGV))`:                                                        {HasUnknown: true},
	`return redis.call('KEYS', '*')`:                                                  {CoversDatabase: true},
}

func TestUndeclaredKeysAreTracedToTheirSource(t *testing.T) {
	for text, want := range reaches {
		if got := Read([]byte(text)).Reach(); !reflect.DeepEqual(got, want) {
			t.Errorf("%s\ngot %+v, want %+v", text, got, want)
		}
	}
}

func TestOnlyTailCallsOfCommandsGetBrackets(t *testing.T) {
	for _, want := range []string{
		`return «redis.call('get', f(1))»`,
		"local r = redis.pcall if x then return «r('a')» else return «redis.call('b')»; end",
		`return redis.call('incr', 'a') + 1`,
		`return redis.call('a'), 2`,
		`local function try(f, ...) return f(...) end try(redis.call, 'a') try(unpack, t)`,
		`return f(redis.call('a'))`,
		`return "return redis.call('a')"`,
		`return redis.call('a'`,
	} {
		text := strings.NewReplacer("«", "", "»", "").Replace(want)
		if got := string(Read([]byte(text)).WithoutTailCalls()); got != strings.NewReplacer("«", "(", "»", ")").Replace(want) {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

// Overlapping lists would make the time grow with the square of the length.
func TestNoExpressionRunsPastItsBracket(t *testing.T) {
	for _, part := range []string{"redis.call(],", "[x=]+", "(x=)+", "{(x=},)+", "x=+", "in in+", "x=f(-"} {
		s, covered := Read([]byte(strings.Repeat(part, 200))), 0
		for i := range s.tokens {
			if s.is(i, "=", "in", "(") {
				for _, e := range s.listAt(i + 1) {
					covered += e.end - e.first
				}
			}
		}
		if covered > 3*len(s.tokens) {
			t.Errorf("%s: lists cover %d tokens of %d", part, covered, len(s.tokens))
		}
	}
}

func FuzzRead(f *testing.F) {
	for text := range reaches {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		s := Read(text)
		if r := s.Reach(); len(r.Prefixes) > maxHints || len(r.Args) > maxHints {
			t.Errorf("%+v is past its bounds", r)
		}
		unbracketed := func(b []byte) []byte {
			return bytes.ReplaceAll(bytes.ReplaceAll(b, []byte("("), nil), []byte(")"), nil)
		}
		if got := s.WithoutTailCalls(); !bytes.Equal(unbracketed(got), unbracketed(text)) {
			t.Errorf("%q became %q", text, got)
		}
	})
}
