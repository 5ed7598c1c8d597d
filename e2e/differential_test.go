package e2e

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/keyspec"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

var seeds = flag.Int("seeds", 4, "how many seeds the differential tests try")

// quickTimeouts makes an idle Redis notice sooner that a blocking command has timed out.
var quickTimeouts = []string{"--hz", "500"}

// writeInChunks sends wire in pieces of random size, from single bytes up.
func writeInChunks(c *testenv.Conn, wire []byte, seed uint64) error {
	random := rand.New(rand.NewPCG(seed, 1))
	for len(wire) > 0 {
		n := min(len(wire), 1+random.IntN(1<<random.IntN(13)))
		if _, err := c.Write(wire[:n]); err != nil {
			return err
		}
		wire = wire[n:]
	}
	return nil
}

// comparable leaves out of a reply what may differ between two real servers.
func (c generated) comparable(reply resp.Value) string {
	if reply.IsError() || c.compare == exactly {
		return string(reply)
	}
	if c.compare == byKind {
		return string(reply[:1])
	}
	var items []string
	for item := range reply.All() {
		items = append(items, string(item))
	}
	slices.Sort(items)
	return fmt.Sprintf("%c%q", reply.Kind(), items)
}

func TestRandomCommandsGetTheRepliesOfOneRedis(t *testing.T) {
	for seed := range uint64(*seeds) {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			g := &generator{Rand: rand.New(rand.NewPCG(seed, 0)), emulated: seed%4 >= 2}
			stream := []generated{g.fill(fmt.Sprint("?HELLO ", 2+seed%2))}
			for range 8000 {
				stream = append(stream, g.next()...)
			}
			policy := map[bool]string{false: "cross_shard: refuse", true: emulate}[g.emulated]
			compareWithOneRedis(t, startAt(t, startPerhapsSecure(t, 3, quickTimeouts...), policy), stream, seed)
		})
	}
}

func compareWithOneRedis(t *testing.T, f *fixture, stream []generated, seed uint64) {
	var wire []byte
	for _, c := range stream {
		wire = append(wire, c.wire...)
	}
	proxied, reference := f.dial(), testenv.Dial(t, testenv.StartRedis(t, quickTimeouts...).Addr)
	written := make(chan error, 2)
	go func() { written <- writeInChunks(proxied, wire, seed) }()
	go func() { written <- writeInChunks(reference, wire, seed+1) }()
	failed := 0
	for i, c := range stream {
		got, want := proxied.Reply(), reference.Reply()
		if c.comparable(got) != c.comparable(want) {
			t.Fatalf("command %d, %.300q:\n got %.300q\nwant %.300q", i, c.args, got, want)
		}
		if want.IsError() {
			failed++
		}
	}
	testenv.Check(t, <-written)
	testenv.Check(t, <-written)
	if failed > len(stream)/3 {
		t.Errorf("%d of %d commands were errors, so they test little", failed, len(stream))
	}
}

func TestTheGeneratorCoversEveryKeyedCommand(t *testing.T) {
	all := " " + strings.ToLower(strings.NewReplacer("~", "", "?", "", "!", "").Replace(strings.Join(templates, " "))) + " "
	for _, c := range keyspec.Builtin {
		name := strings.ReplaceAll(c.Name, "|", " ")
		exempt := name == "migrate" || name == "watch"
		if len(c.Keys) > 0 && !exempt && !strings.Contains(all, " "+name+" ") {
			t.Errorf("no template for %s", name)
		}
	}
}

func TestAnyCommandWithAnyArgumentsIsSurvived(t *testing.T) {
	words := strings.Fields(abc("@a @b @c 0 1 2 -1 3 99999999999999999999 0.001 $ * > STREAMS BLOCK STORE BY GET DB LEFT MIN COUNT ON OFF ID TYPE PREFIX BCAST YES"))
	random := rand.New(rand.NewPCG(1, 1))
	f := start(t, emulate, "pins: [{db: 1, shard: c}]")
	for range 400 {
		wire := resp.Command(strings.Fields([]string{"PING", "HELLO 3", "MULTI"}[random.IntN(3)])...)
		for range 40 {
			c := keyspec.Builtin[random.IntN(len(keyspec.Builtin))]
			args := strings.Split(c.Name, "|")
			for n := max(c.Arity, -c.Arity+random.IntN(4)); len(args) < n; {
				args = append(args, words[random.IntN(len(words))])
			}
			wire = resp.AppendCommand(wire, args...)
		}
		converse(t, f.addr, string(wire)+"EXEC\n")
	}
	f.dial().Want("PING", "+PONG")
}
