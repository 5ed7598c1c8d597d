package resp_test

import (
	"bytes"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/resp"
)

// parseInChunks offers input as a connection would, and lists what comes of it.
func parseInChunks(t *testing.T, input []byte, chunk int) (events []string) {
	var parser resp.Parser
	var req resp.Request
	for used, have, needs := 0, 0, 0; have < len(input); {
		have = min(len(input), have+chunk)
		for {
			n, err := parser.Parse(input[used:have], resp.MaxBulk, &req)
			if err != nil {
				return append(events, err.Error())
			}
			if n == 0 {
				needs = parser.Needs(input[used:have])
				break
			}
			if n < needs {
				t.Fatalf("a request of %d bytes was said to need %d", n, needs)
			}
			used, needs = used+n, 0
			if len(req.Args) > 0 && !bytes.Equal(req.Wire, resp.AppendCommand(nil, req.Args...)) {
				t.Fatalf("%q is not the canonical form of %q", req.Wire, req.Args)
			}
			events = append(events, fmt.Sprintf("%q", req.Args))
		}
		req.Release()
	}
	return events
}

var requestCases = map[string]string{
	"*2\r\n$3\r\nGET\r\n$0\r\n\r\n":       `["GET" ""]`,
	"*1\r\n$4\r\n\r\n\x00\xff\r\n":        `["\r\n\x00\xff"]`,
	"*1\r_$1\r_a__PING\n":                 `["a"] ["PING"]`,
	"*0\r\n*-5\r\n\r\n\n  \r\n":           `[] [] [] [] []`,
	`a "b c\x41\n\q" 'd\'\n' e"f"` + "\n": `["a" "b cA\nq" "d'\\n" "ef"]`,
	"a\vb \v\"\"\vc\n":                    `["a\vb" "" "c"]`,
	"GET a\x00b\r\n":                      ``,
	"*2147483647\r\n$536870912\r\nx":      ``,
	"*2147483648\r\n":                     `Protocol error: invalid multibulk length`,
	"*01\r\n":                             `Protocol error: invalid multibulk length`,
	"*\r\n":                               `Protocol error: invalid multibulk length`,
	"*1\r\n$536870913\r\n":                `Protocol error: invalid bulk length`,
	"*1\r\n$-1\r\n":                       `Protocol error: invalid bulk length`,
	"*1\r\n$01\r\nabc":                    `Protocol error: invalid bulk length`,
	"*1\r\n:1\r\nabc":                     `Protocol error: expected '$', got ':'`,
	"*1\r\n\r\n":                          "Protocol error: expected '$', got '\r'",
	"a \"b\n":                             `Protocol error: unbalanced quotes in request`,
	"a 'b'c\n":                            `Protocol error: unbalanced quotes in request`,
}

func TestRequestsParseAlikeInAnyChunks(t *testing.T) {
	for input, want := range requestCases {
		for chunk := 1; chunk <= len(input); chunk++ {
			if got := strings.Join(parseInChunks(t, []byte(input), chunk), " "); got != want {
				t.Fatalf("%q in chunks of %d: got %s, want %s", input, chunk, got, want)
			}
		}
	}
}

func TestLongLinesAreRefused(t *testing.T) {
	long := strings.Repeat("1", resp.MaxLine+1)
	for prefix, want := range map[string]string{"": "inline request", "*": "mbulk count string", "*1\r\n$": "bulk count string"} {
		for _, chunk := range []int{1, 1 << 20} {
			got := parseInChunks(t, []byte(prefix+long+"\r\n"), chunk)
			if !slices.Equal(got, []string{"Protocol error: too big " + want}) {
				t.Errorf("after %q: %.100q", prefix, got)
			}
		}
	}
}

// A parser that read earlier input again would trip over what replaces it here.
func TestParserResumesWhereItStopped(t *testing.T) {
	whole := resp.Command(slices.Repeat([]string{"argument"}, 1000)...)
	var parser resp.Parser
	var req resp.Request
	for have := 1; have < len(whole); have++ {
		spoilt := slices.Clone(whole[:have])
		for i := 1; i < have-20; i++ {
			spoilt[i] = '\r'
		}
		if n, err := parser.Parse(spoilt, resp.MaxBulk, &req); n != 0 || err != nil {
			t.Fatalf("with %d bytes: %d, %v", have, n, err)
		}
	}
	if n, err := parser.Parse(whole, resp.MaxBulk, &req); n != len(whole) || len(req.Args) != 1000 {
		t.Fatalf("took %d bytes and %d arguments: %v", n, len(req.Args), err)
	}
}

func TestDeclaredLengthsAllocateNothing(t *testing.T) {
	input := []byte("*2147483647\r\n$536870912\r\nx")
	var req resp.Request
	if allocs := testing.AllocsPerRun(10, func() { _, _ = new(resp.Parser).Parse(input, resp.MaxBulk, &req) }); allocs > 0 {
		t.Errorf("%v allocations", allocs)
	}
}

func FuzzRequest(f *testing.F) {
	for input := range requestCases {
		f.Add([]byte(input), uint8(0))
	}
	f.Fuzz(func(t *testing.T, input []byte, chunk uint8) {
		whole, split := parseInChunks(t, input, len(input)), parseInChunks(t, input, int(chunk)+1)
		if !slices.Equal(whole, split) {
			t.Fatalf("whole: %q\nsplit: %q", whole, split)
		}
	})
}

func FuzzParseInt(f *testing.F) {
	for _, seed := range []string{"0", "-0", "+1", "007", "", "-", "9223372036854775808", strconv.Itoa(math.MinInt64), "99999999999999999999"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		want, err := strconv.ParseInt(text, 10, 64)
		valid := err == nil && strconv.FormatInt(want, 10) == text
		if got, ok := resp.ParseInt([]byte(text)); ok != valid || ok && got != want {
			t.Fatalf("%q gave %d, %v", text, got, ok)
		}
	})
}

func BenchmarkParse(b *testing.B) {
	input := bytes.Repeat(resp.Command("GET", "key:000000012345"), 2)
	var parser resp.Parser
	var req resp.Request
	for b.Loop() {
		_, _ = parser.Parse(input, resp.MaxBulk, &req)
	}
}
