package mcwire_test

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/mcwire"
)

type parseFunc func(in []byte, r *mcwire.Request) int

func textParser() parseFunc   { return new(mcwire.TextParser).Parse }
func binaryParser() parseFunc { return mcwire.ParseBinary }

// parseInChunks also checks that what would be sent on is one loud request for the same key.
func parseInChunks(t *testing.T, newParser func() parseFunc, input []byte, chunk int) (events []string) {
	parse := newParser()
	var r, again mcwire.Request
	for used, have := 0, 0; have < len(input); {
		have = min(len(input), have+chunk)
		for n := parse(input[used:have], &r); n > 0; n = parse(input[used:have], &r) {
			events = append(events, fmt.Sprintf("%d %d %q %q %q", r.Op, r.Quiet, r.Keys, r.Wire, r.Reply))
			if used += n; r.Close {
				return events
			}
			if r.Op != mcwire.Forward && r.Op != mcwire.Flush && r.Op != mcwire.Stats {
				continue
			}
			if newParser()(r.Wire, &again) != len(r.Wire) || again.Op != r.Op || again.Quiet != mcwire.Loud || !slices.EqualFunc(again.Keys, r.Keys, bytes.Equal) {
				t.Fatalf("%q would be read as %+v", r.Wire, again)
			}
		}
	}
	return events
}

var textSeeds = []string{
	"get a b\r\ngat 0 a\n", "set k 0 -1 2 noreply\r\nhi\r\ncas k 1 2 0 3\r\n\r\n", "delete noreply noreply\r\nincr k noreply\r\n",
	"ms YQ== 1 b q Oxy\r\nx\r\nmg k q q\r\nmn\r\nme YQ== b\r\n", "set a\x00 0 0 1\r\nx\r\n", "flush_all 0 noreply\r\nstats items\r\nquit\r\n",
	"set k 0 0 2147483000\r\n", strings.Repeat("x", 2050) + "\n", "get" + strings.Repeat(" key", 600) + "\r\n",
}

func fuzzParser(f *testing.F, newParser func() parseFunc, seeds ...string) {
	for _, seed := range seeds {
		f.Add([]byte(seed), uint8(0))
	}
	f.Fuzz(func(t *testing.T, input []byte, chunk uint8) {
		whole, split := parseInChunks(t, newParser, input, len(input)), parseInChunks(t, newParser, input, int(chunk)+1)
		if !slices.Equal(whole, split) {
			t.Fatalf("whole: %q\nsplit: %q", whole, split)
		}
	})
}

func FuzzText(f *testing.F) { fuzzParser(f, textParser, textSeeds...) }

func packet(opcode byte, key, value string) string {
	p := mcwire.AppendResponse(nil, opcode, 7, 0, key, value)
	p[0] = mcwire.RequestMagic
	return string(p)
}

func FuzzBinary(f *testing.F) {
	fuzzParser(f, binaryParser, packet(0x0d, "k", "")+packet(0x0a, "", ""), packet(0x19, "k", "v")+packet(0x18, "", ""), packet(0x10, "items", "x"))
}

func FuzzReply(f *testing.F) {
	f.Add([]byte("VALUE k 0 5 9\r\nEND\r\n\r\nVALUE j 0 0\r\n\r\nEND\r\nVA 2 k\r\nhi\r\nSTAT a b\r\nEND\r\nHD\r\n"), false, uint8(0))
	f.Add(mcwire.AppendResponse(mcwire.AppendResponse(nil, 0x10, 0, 0, "pid", "1"), 0x10, 0, 0, "", ""), true, uint8(0))
	f.Fuzz(func(t *testing.T, input []byte, binary bool, chunk uint8) {
		scan := func(chunk int) (sizes []int) {
			scanner := mcwire.Scanner{Binary: binary}
			for used, have := 0, 0; have < len(input); {
				have = min(len(input), have+chunk)
				for n, err := scanner.Scan(input[used:have]); n > 0 || err != nil; n, err = scanner.Scan(input[used:have]) {
					if sizes = append(sizes, n); err != nil {
						return sizes
					}
					if item, rest := mcwire.NextValue(input[used:used+n], []byte("k")); len(item)+len(rest) != n {
						t.Fatalf("%q and %q are not the reply", item, rest)
					}
					used += n
				}
			}
			return sizes
		}
		if whole, split := scan(len(input)), scan(int(chunk)+1); !slices.Equal(whole, split) {
			t.Fatalf("whole: %v\nsplit: %v", whole, split)
		}
	})
}

func FuzzListing(f *testing.F) {
	f.Add([]byte("key=a%3Ab exp=-1 la=1\nmg k b\r\nITEM k [1 b; 0 s]\r\nEND\r\n"))
	f.Fuzz(func(t *testing.T, input []byte) {
		for n, isItem, _ := mcwire.NextListed(input); n > 0; n, isItem, _ = mcwire.NextListed(input) {
			line := input[:n]
			if key := mcwire.ListedKey(line); bytes.IndexByte(line, '\n') != n-1 || bytes.ContainsAny(key, " \n") || isItem && bytes.HasPrefix(line, []byte("EN")) {
				t.Fatalf("%q has the key %q, and is an item: %v", line, key, isItem)
			}
			input = input[n:]
		}
	})
}
