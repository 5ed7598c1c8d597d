//go:build unix

package e2e

import (
	"crypto/tls"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"io"
	"math/rand/v2"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/internal/certs"
	"github.com/ringproxy/ringproxy/internal/mcwire"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

const memcached = "protocol: memcached"

func startMemcached(t *testing.T, settings ...string) *fixture {
	shards := []*testenv.Server{testenv.StartMemcached(t), testenv.StartMemcached(t), testenv.StartMemcached(t)}
	return startOn(t, shards, append(settings, memcached)...)
}

// exchange sends lines, written with | between them, and returns the reply likewise.
func exchange(t *testing.T, addr, lines string) string {
	reply := converse(t, addr, strings.ReplaceAll(abc(lines)+"|", "|", "\r\n"))
	return strings.ReplaceAll(strings.TrimSuffix(reply, "\r\n"), "\r\n", "|")
}

func packet(opcode byte, opaque uint32, extras []byte, key, value string) string {
	p := mcwire.AppendResponse(nil, opcode, opaque, 0, "", string(extras)+key+value)
	p[0], p[4] = mcwire.RequestMagic, byte(len(extras))
	binary.BigEndian.PutUint16(p[2:], uint16(len(key)))
	return string(p)
}

func TestMemccapablePassesEveryTest(t *testing.T) {
	t.Parallel()
	port := portOf(startMemcached(t).addr)
	for _, protocol := range []string{"-a", "-b"} {
		out := tool(t, "", "memccapable", "-h", "127.0.0.1", "-p", port, "-t", "30", protocol)
		equal(t, "tests passed with "+protocol, strings.Count(out, "[pass]"), 27)
	}
}

// $k is a key, $b one in base64, $n a number, $d a length and that much data after
// the line, and $q and $r may ask for quiet. No number shrinks, since memcached
// pads one that does or not, depending on timing.
var memcachedTemplates = strings.Split(`get $k;get $k $k $k $k $k;gets $k $k;gat 0 $k $k $k;gats 9999 $k;gat 0;set $k $n 0 $d $r;set $k 0 0 $d;`+
	`add $k 0 0 $d $r;replace $k 0 0 $d $r;append $k 0 0 $d $r;prepend $k 0 0 $d;cas $k 0 0 $d 0 $r;set $k 0 -1 $d;delete $k $r;delete $k 0 $r;`+
	`incr $k $n $r;decr $k 0;touch $k 0 $r;mg $k v k f $q O$n;mg $k s;mg $b b k v $q;ms $k $d F$n $q;ms $b $d b k $q O$n;ms $k $d MA $q;`+
	`md $k $q k;md $b b;ma $k D$n $q;ma $k v;mn;mg $k q q;ms $k $d Z;mg ! b;me none;version;verbosity 0 $r;`+
	`get;set $k;set $k x 0 $d $r;incr $k x $r;incr $k noreply;touch $k x;delete $k 5;delete noreply $r;nope $k;mx;set $long 0 0 $d;mg $long`, ";")

func randomText(random *rand.Rand) string {
	key := func() string {
		return []string{"k", "é\x01", "{t}", "noreply"}[random.IntN(4)] + strings.Repeat("x", random.IntN(6))
	}
	data := ""
	line := regexp.MustCompile(`\$\w+`).ReplaceAllStringFunc(memcachedTemplates[random.IntN(len(memcachedTemplates))], func(word string) string {
		if word == "$d" {
			data = []string{"7", "12", "", "END\r\n", strings.Repeat("v", random.IntN(2000))}[random.IntN(5)] + "\r\n"
			return fmt.Sprint(len(data) - 2)
		}
		return map[string]string{
			"$k": key(), "$b": base64.StdEncoding.EncodeToString([]byte(key())), "$n": fmt.Sprint(random.IntN(99)),
			"$long": strings.Repeat("k", 251), "$q": []string{"", "q"}[random.IntN(2)], "$r": []string{"", "noreply"}[random.IntN(2)],
		}[word]
	})
	return line + []string{"\r\n", "\r\n", "\n"}[random.IntN(3)] + data
}

func randomBinary(random *rand.Rand) string {
	key, opaque := fmt.Sprint("k \r\n\x00", random.IntN(20)), random.Uint32()
	value, pick := []string{"7", "", strings.Repeat("v", random.IntN(2000))}[random.IntN(3)], func(opcodes ...byte) byte { return opcodes[random.IntN(len(opcodes))] }
	switch random.IntN(8) {
	case 0, 1:
		return packet(pick(0x00, 0x09, 0x0c, 0x0d, 0x00, 0x09, 0x04, 0x14), opaque, nil, key, "")
	case 2, 3:
		return packet(pick(0x01, 0x11, 0x02, 0x12, 0x03, 0x13), opaque, []byte{0, 0, 0, 9, 0, 0, 0, 0}, key, value)
	case 4:
		return packet(pick(0x0e, 0x19, 0x0f, 0x1a), opaque, nil, key, value)
	case 5:
		opcode := pick(0x05, 0x15, 0x06, 0x16)
		return packet(opcode, opaque, append([]byte{7: opcode % 2, 15: 5}, 0, 0, 0, 0), key, "")
	case 6:
		return packet(pick(0x1c, 0x1d, 0x1e, 0x23, 0x24), opaque, make([]byte, 4), key, "")
	}
	return packet(pick(0x0a, 0x0b, 0x50), opaque, nil, "", "")
}

var casInText = regexp.MustCompile(`(VALUE \S+ \d+ \d+) \d+`)

// withoutCAS hides the version numbers, which each server counts for itself.
func withoutCAS(replies []byte) string {
	if len(replies) == 0 || replies[0] != 0x81 {
		return casInText.ReplaceAllString(string(replies), "$1")
	}
	for p := mcwire.Packet(replies); len(p) > 0; p = p[p.Size():] {
		clear(p[16:24])
	}
	return string(replies)
}

var encodedKey = regexp.MustCompile(` k[A-Za-z0-9+/=]+ b\b`)

// withPlainKeys decodes the keys that replies quote. Whether memcached still encodes an
// item's key after an incr depends on how its own input was cut into reads.
func withPlainKeys(output string) string {
	return encodedKey.ReplaceAllStringFunc(output, func(flags string) string {
		key, _ := base64.StdEncoding.DecodeString(flags[len(" k") : len(flags)-len(" b")]) // the comparison shows a bad one
		return " k" + string(key)
	})
}

func TestRandomCommandsGetTheRepliesOfOneMemcached(t *testing.T) {
	t.Parallel()
	for seed := range uint64(*seeds) {
		random, next := rand.New(rand.NewPCG(seed, 0)), []func(*rand.Rand) string{randomText, randomBinary}[seed%2]
		var input []byte
		for range 6000 {
			input = append(input, next(random)...)
		}
		var outputs [2]string
		for i, addr := range []string{startMemcached(t).addr, testenv.StartMemcached(t).Addr} {
			c := testenv.Dial(t, addr)
			go func() {
				_ = writeInChunks(c, input, seed) // the comparison shows any failure
				_ = c.CloseWrite()
			}()
			testenv.Check(t, c.SetReadDeadline(time.Now().Add(testenv.Patience)))
			output, err := io.ReadAll(c.Conn)
			testenv.Check(t, err)
			outputs[i] = withPlainKeys(withoutCAS(output))
		}
		got, want, at := outputs[0], outputs[1], 0
		for at < min(len(got), len(want)) && got[at] == want[at] {
			at++
		}
		if from := max(0, at-100); got != want || len(want) < 50_000 {
			t.Errorf("seed %d, at byte %d:\n got %.200q\nwant %.200q", seed, at, got[from:], want[from:])
		}
	}
}

func TestOneClientsBadInputShiftsNobodysReplies(t *testing.T) {
	t.Parallel()
	f := startMemcached(t, "/workers: 1")
	equal(t, "setup", exchange(t, f.addr, "set @a 0 0 1|a|set big 0 0 1|b"), "STORED|STORED")
	converse(t, f.addr, packet(0x01, 0, make([]byte, 8), "{"+keyA+"}\r\nEN", "v"))
	binaryKey := base64.StdEncoding.EncodeToString([]byte("{" + keyA + "}\r\nEN"))
	during(t, 2, func(t *testing.T, _ int) func(int) {
		return func(int) {
			equal(t, "the bystander's", exchange(t, f.addr, "get @a|mg @a v"), abc("VALUE @a 0 1|a|END|VA 1|a"))
		}
	}, func() {
		for input, want := range map[string]string{
			"set {@a}\x00 0 0 1|x":                                         "ERROR|ERROR",
			"set {@a}" + strings.Repeat("k", 250) + " 0 0 1|x":             "CLIENT_ERROR bad command line format|ERROR",
			"set {@a}x 4294967296 0 4294967297|x":                          "CLIENT_ERROR bad command line format|ERROR",
			"set {@a}x 0 0 1|xyz|get none":                                 "CLIENT_ERROR bad data chunk|ERROR|END",
			"get {@a}x " + strings.Repeat("k", 251):                        "CLIENT_ERROR bad command line format",
			"incr {@a}x noreply noreply|touch {@a}x noreply|mn":            "MN",
			"delete noreply noreply|flush_all noreply noreply|mn":          "MN",
			"gat 0" + strings.Repeat(" {@a}none", 3000) + " @a":            "VALUE @a 0 1|a|END",
			"mg {@a}x O" + strings.Repeat("x", 3000):                       "CLIENT_ERROR line too long",
			"shutdown|watch|lru_crawler sleep 1|stats conns":               "ERROR|ERROR|ERROR|ERROR",
			"set big 0 0 2000000|" + strings.Repeat("v", 2e6) + "|get big": "SERVER_ERROR object too large for cache|END",
		} {
			equal(t, fmt.Sprintf("%.40q", input), exchange(t, f.addr, input), abc(want))
		}
		converse(t, f.addr, packet(0x1c, 0, make([]byte, 4), keyA, "unread"))
	})
	equal(t, "links dialled", f.metric("shard_dials_total", `shard="a"`), 2)
	contains(t, exchange(t, f.addr, "mg "+binaryKey+" b k|get @a"), "|SERVER_ERROR SHARDLOST")
}

func TestAMultiGetReturnsWhatTheLivingShardsHave(t *testing.T) {
	t.Parallel()
	f := startMemcached(t)
	exchange(t, f.addr, "set @a 0 0 1|a|set @b 0 0 1|b|set @c 0 0 1|c")
	f.shards[1].Kill()
	f.awaitMetric(2, "shard_up")
	const down = "SERVER_ERROR SHARDDOWN shard 'b' is unavailable (connection refused); the request was not sent"
	for input, want := range map[string]string{
		"get @c @b @a":                    "VALUE @c 0 1|c|VALUE @a 0 1|a|END",
		"mg @b v q|mg @a v q|mn":          "VA 1|a|MN",
		"get @b|ms @b 1 q|x|flush_all|mn": down + "|" + down + "|" + down + "|MN",
		"set @b 0 0 1 noreply|x|get @a":   "VALUE @a 0 1|a|END",
	} {
		equal(t, input, exchange(t, f.addr, input), abc(want))
	}
	replies := mcwire.Packet(converse(t, f.addr, packet(0x0d, 1, nil, keyB, "")+packet(0x00, 2, nil, keyB, "")))
	equal(t, "the binary reply", string(replies), string(mcwire.AppendResponse(nil, 0, 2, mcwire.TemporaryFailure, "", strings.TrimPrefix(down, "SERVER_ERROR "))))
	contains(t, exchange(t, f.addr, "stats"), "STAT curr_items 2|", "STAT ringproxy_shards_missing 1|")
}

func TestMemcachedStatsAreSummedAndFlushReachesAllShards(t *testing.T) {
	t.Parallel()
	f := startMemcached(t)
	exchange(t, f.addr, "set @a 0 0 1|a|set @b 0 0 1|b|set @c 0 0 1|c|get @a @b none|mg none")
	contains(t, exchange(t, f.addr, "stats"), "STAT curr_items 3|", "STAT limit_maxbytes 201326592|", "STAT pointer_size 64|", "STAT get_hits 2|")
	contains(t, exchange(t, f.addr, "stats items|stats settings|stats reset"), "STAT items:1:number 3|", "STAT maxbytes 67108864|", "END|RESET")
	equal(t, "hits and misses", [2]float64{f.metric("hits_total"), f.metric("misses_total")}, [2]float64{2, 2})
	equal(t, "after a flush", exchange(t, f.addr, "flush_all|get @a @b @c"), "OK|END")
	contains(t, converse(t, f.addr, packet(0x21, 0, nil, "PLAIN", "x")), "does not support SASL")
}

func TestVersionIsTheLowestShards(t *testing.T) {
	t.Parallel()
	older := scriptedShard(t, func(string) string { return "VERSION 1.6.9\r\n" })
	f := startAt(t, []string{testenv.StartMemcached(t).Addr, older}, memcached)
	equal(t, "version", exchange(t, f.addr, "version"), "VERSION 1.6.9")
}

func TestMemcachedPoolsEjectReloadAndUseTLS(t *testing.T) {
	t.Parallel()
	f := startMemcached(t, ejecting, "timeout: 500ms")
	exchange(t, f.addr, "set @a 0 0 1|a|set @b 0 0 2|v0")
	for _, shard := range []int{0, 2} {
		exchange(t, f.shards[shard].Addr, "set @b 0 0 5|stale")
	}
	resume := f.pause(1)
	testenv.Eventually(t, "b's key has a stand-in", func() bool { return exchange(t, f.addr, "add @b 0 0 2|v1") == "STORED" })
	resume()
	testenv.Eventually(t, "b is back, empty", func() bool { return exchange(t, f.addr, "get @a @b") == abc("VALUE @a 0 1|a|END") })

	id := newIdentity(t)
	f.reload(addrsOf(f.shards[:1]), memcached, "tls: {"+id.yaml()+"}")
	cfg, err := certs.Client{CAFile: id.cert}.Load()
	testenv.Check(t, err)
	nc, err := (&tls.Dialer{Config: cfg}).DialContext(t.Context(), "tcp", f.addr)
	testenv.Check(t, err)
	testenv.Wrap(t, nc).Raw(abc("mg @a v\r\nquit\r\n"))
	reply, _ := io.ReadAll(nc) // the comparison shows any failure
	equal(t, "over TLS", string(reply), "VA 1\r\na\r\n")
}
