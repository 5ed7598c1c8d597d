//go:build unix

package e2e

import (
	"bufio"
	"bytes"
	"encoding/base64"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/internal/mcwire"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

func TestAnItemTooLargeForTheTargetIsNamedAndHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	g := startGrowth(t, testenv.StartMemcached(t, "-I", "4m"), testenv.StartMemcached(t), memcached)
	keys := keysThatMove(t, g.two, 500)
	large, rest := keys[:1], keys[1:]
	storeItems(t, g.a.Addr, large, strings.Repeat("v", 2<<20))
	storeItems(t, g.addr, rest, "v")
	g.forward()
	testenv.Eventually(t, "the others have left", func() bool { return countItems(t, g.a.Addr, rest) == 0 })
	equal(t, "the others on the target", countItems(t, g.b.Addr, rest), len(rest))
	g.awaitMetric(1, "migration_stuck_keys")
	migration := g.safety().Migration
	equal(t, "the phase", migration.Phase, "moving")
	equal(t, "stuck keys", len(migration.StuckKeys), 1)
	if stuck := migration.StuckKeys[0]; stuck.Key != large[0] || stuck.DB != 0 || stuck.Shard == "" || stuck.Problem == "" {
		t.Fatalf("got %+v, want %s with its shard and problem", stuck, large[0])
	}
	equal(t, "its deletion at the source", exchange(t, g.a.Addr, "delete "+large[0]), "DELETED")
	g.awaitMigration()
	g.awaitMetric(0, "migration_stuck_keys")
}

// expiryOf asks the crawler, since no other command gives the lifetime of every kind of key.
func expiryOf(t *testing.T, addr, key string) (expires int64) {
	c := testenv.Dial(t, addr)
	testenv.Check(t, c.SetReadDeadline(time.Now().Add(testenv.Patience)))
	c.Raw("lru_crawler metadump hash\r\n")
	for lines := bufio.NewScanner(c); lines.Scan() && lines.Text() != "END"; {
		var escaped string
		var at int64
		if _, err := fmt.Sscanf(lines.Text(), "key=%s exp=%d", &escaped, &at); err != nil {
			return expiryOf(t, addr, key) // the crawler is busy
		}
		if name, _ := url.PathUnescape(escaped); name == key {
			expires = at
		}
	}
	return expires
}

func TestAnItemMovesWhateverBytesItsKeyHas(t *testing.T) {
	t.Parallel()
	var low, high []byte
	for b := range byte(128) {
		low, high = append(low, b), append(high, 128+b)
	}
	padded := func(start string, size int) string { return start + strings.Repeat("k", size-len(start)) }
	sideBySide(t, map[string]string{
		"209 bytes with a space": padded("a b", 209),
		"250 plain bytes":        padded("", 250),
		"250 with all of ASCII":  padded(string(bytes.ReplaceAll(low, []byte("{"), nil)), 250),
		"250 with the rest":      padded(string(high), 250),
		"a short one with CRLF":  padded("a\r\n%20\x00", 12),
	}, func(t *testing.T, key string) {
		g := startGrowth(t, testenv.StartMemcached(t), testenv.StartMemcached(t), memcached)
		for i, layout := 0, layoutOf(t, g.two); layout.Locate(0, []byte(key)) != 1; i++ {
			key = fmt.Sprintf("%s%03d", key[:len(key)-3], i)
		}
		const flags, lifetime = "\x01\x02\x03\x04", "\x00\x00\x03\xe8"
		get := func(addr string) mcwire.Packet {
			return mcwire.Packet(converse(t, addr, packet(0x00, 0, nil, key, "")))
		}
		equal(t, "the set's status", mcwire.Packet(converse(t, g.addr, packet(0x01, 0, []byte(flags+lifetime), key, "value"))).Status(), 0)
		expires := expiryOf(t, g.a.Addr, key)
		g.forward()
		g.awaitMigration()
		contains(t, string(get(g.b.Addr)), flags+"value")
		contains(t, string(get(g.a.Addr)), "Not found")
		if now := expiryOf(t, g.b.Addr, key); expires <= 0 || now < expires-5 || now > expires+30 {
			t.Fatalf("it expired at %d, and now at %d", expires, now)
		}
	})
}

func TestAnItemKeepsItsFlagsLifetimeAndRecacheState(t *testing.T) {
	t.Parallel()
	for name, tc := range map[string]struct{ prepare, state string }{
		"plain":                {prepare: "mg $"},
		"token sent":           {prepare: "mg $ R2000", state: "Z"},
		"stale":                {prepare: "md $ I", state: "WX"}, // the token is still to be won
		"stale and token sent": {prepare: "md $ I|mg $", state: "XZ"},
	} {
		t.Run(name, func(t *testing.T) {
			g := startGrowth(t, testenv.StartMemcached(t), testenv.StartMemcached(t), memcached)
			keys := keysThatMove(t, g.two, 100)
			for _, key := range keys {
				exchange(t, g.addr, strings.ReplaceAll("ms $ 1 F7 T1000|v|"+tc.prepare, "$", key))
			}
			check := func(keys []string) {
				for _, key := range keys {
					reply, ttl := exchange(t, g.addr, "mg "+key+" v f t"), 0
					if _, err := fmt.Sscanf(reply, "VA 1 f7 t%d", &ttl); err != nil || ttl < 900 || ttl > 1030 || !strings.HasSuffix(reply, "|v") {
						t.Fatalf("%s is %q", key, reply)
					}
					state := strings.Fields(strings.TrimSuffix(reply, "|v"))[4:]
					slices.Sort(state)
					equal(t, "the state of "+key, strings.Join(state, ""), tc.state)
				}
			}
			g.forward(crawling)
			check(keys[:10]) // which move because they are asked for
			g.forward()
			g.awaitMigration()
			check(keys[10:])
		})
	}
}

func TestAKeyInBase64MovesBetweenServersWithNoBinaryProtocol(t *testing.T) {
	t.Parallel()
	g := startGrowth(t, testenv.StartMemcached(t, "-B", "ascii"), testenv.StartMemcached(t, "-B", "ascii"), memcached)
	key := ""
	for i, layout := 0, layoutOf(t, g.two); key == "" || layout.Locate(0, []byte(key)) != 1; i++ {
		key = fmt.Sprint("a b", i)
	}
	key = base64.StdEncoding.EncodeToString([]byte(key))
	equal(t, "the set's reply", exchange(t, g.addr, "ms "+key+" 1 b|v"), "HD")
	g.forward()
	g.awaitMigration()
	equal(t, "the target's copy", exchange(t, g.b.Addr, "mg "+key+" b v"), "VA 1|v")
}
