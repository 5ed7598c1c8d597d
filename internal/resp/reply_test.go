package resp_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/resp"
)

func scanInChunks(input []byte, chunk int) (replies []string, err error) {
	var scanner resp.Scanner
	for used, have, needs := 0, 0, 0; have < len(input); {
		have = min(len(input), have+chunk)
		for n := -1; n != 0; used += n {
			if n, err = scanner.Scan(input[used:have]); err != nil {
				return replies, err
			}
			switch {
			case n == 0:
				needs = scanner.Needs(input[used:have])
			case n < needs:
				return replies, fmt.Errorf("a reply of %d bytes was said to need %d", n, needs)
			default:
				replies, needs = append(replies, string(input[used:used+n])), 0
			}
		}
	}
	return replies, nil
}

var replies = []string{
	"+OK\r\n", "-ERR x\r\n", "-ERR x\ny\r\n", ":-12\r\n", "$-1\r\n", "*-1\r\n", "*0\r\n", "$0\r\n\r\n", "$4\r\n\r\n\r\n\r\n",
	"*3\r\n:1\r\n*2\r\n+OK\r\n*1\r\n-ERR y\r\n$-1\r\n",
	"_\r\n", ",1.5\r\n", "#t\r\n", "(123456789012345678901234567890\r\n", "!3\r\nERR\r\n", "=6\r\ntxt:hi\r\n",
	"%2\r\n+a\r\n~1\r\n_\r\n+b\r\n%0\r\n", ">2\r\n+message\r\n:1\r\n",
	"|1\r\n+key\r\n+value\r\n*1\r\n|1\r\n+a\r\n+b\r\n:1\r\n",
	"$100\r\n" + strings.Repeat("x", 100) + "\r\n",
}

func TestRepliesAreFramedInAnyChunks(t *testing.T) {
	input := []byte(strings.Join(replies, ""))
	for chunk := 1; chunk <= len(input); chunk++ {
		if got, err := scanInChunks(input, chunk); err != nil || !slices.Equal(got, replies) {
			t.Fatalf("in chunks of %d: %q, %v", chunk, got, err)
		}
	}
}

func TestDeepNestingNeedsNoStack(t *testing.T) {
	input := []byte(strings.Repeat("*1\r\n", 1_000_000) + ":1\r\n")
	if got, err := scanInChunks(input, 4096); err != nil || len(got) != 1 {
		t.Fatalf("%d replies, %v", len(got), err)
	}
}

func TestMalformedRepliesAreErrors(t *testing.T) {
	for _, input := range []string{"HTTP/1.1", "$x\r\n", "$-2\r\n", "%-1\r\n", "$1\r\nab\r\n", "$1\r_a\r\n", "*99999999999\r\n", "$?\r\n"} {
		if got, err := scanInChunks([]byte(input), 1); err == nil {
			t.Errorf("%q gave %q", input, got)
		}
	}
}

func TestValuesAreReadInPlace(t *testing.T) {
	v := resp.Value("%3\r\n+list\r\n*2\r\n:7\r\n$-1\r\n$4\r\ntext\r\n=6\r\ntxt:hi\r\n+bad\r\n-OOM full\r\n")
	n, ok := v.Get("list").At(0).Int()
	if n != 7 || !ok || !v.Get("list").At(1).IsNull() || v.Get("list").At(2) != nil ||
		v.Get("text").String() != "hi" || !v.Get("bad").HasCode("OOM") || v.Get("none").Kind() != 0 {
		t.Errorf("misread %q", v)
	}
}

func FuzzReply(f *testing.F) {
	for _, reply := range replies {
		f.Add([]byte(reply), uint8(0))
	}
	f.Fuzz(func(t *testing.T, input []byte, chunk uint8) {
		whole, wholeErr := scanInChunks(input, len(input))
		split, splitErr := scanInChunks(input, int(chunk)+1)
		if !slices.Equal(whole, split) || (wholeErr == nil) != (splitErr == nil) {
			t.Fatalf("whole: %q, %v\nsplit: %q, %v", whole, wholeErr, split, splitErr)
		}
		for _, reply := range whole {
			v := resp.Value(reply)
			n, body := v.Items()
			if items := slices.Collect(v.All()); len(items) != n || string(slices.Concat(items...)) != string(body) {
				t.Fatalf("%q has the items %q", v, items)
			}
			if len(v.Text()) >= len(v) || v.IsNull() && len(v.Get("a")) > 0 {
				t.Fatalf("%q has the text %q", v, v.Text())
			}
		}
	})
}
