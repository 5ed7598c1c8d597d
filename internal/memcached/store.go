package memcached

import (
	"context"
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"math"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/topology"
)

const (
	// maxHeld is how many bytes of items a move collects before it passes them on.
	maxHeld = 1 << 20
	// maxRelativeTTL is the longest lifetime that memcached takes in seconds from now.
	maxRelativeTTL = 30 * 24 * 60 * 60
)

// A store is the migrate.Store for memcached. It needs the meta commands of 1.6.
type store struct {
	timeout  time.Duration
	controls map[*topology.Shard]*control
}

// NewStore returns a store whose requests each have the timeout.
func (s *Service) NewStore(timeout time.Duration, _ string) migrate.Store { return newStore(timeout) }

func newStore(timeout time.Duration) *store {
	return &store{timeout: timeout, controls: map[*topology.Shard]*control{}}
}

func (st *store) Samples() bool { return false }

// Settle has nothing to wait for: no shard moves an item by itself.
func (st *store) Settle(context.Context) error { return nil }

func (st *store) Close() {
	for _, c := range st.controls {
		c.close()
	}
}

// meta writes a meta command for any key, with flags that may start with an ms's size.
func meta(command, key, flags string) string {
	if strings.ContainsAny(key, " \n\x00") {
		key, flags = base64.StdEncoding.EncodeToString([]byte(key)), flags+" b"
	}
	return command + " " + key + " " + flags
}

func each(keys []string, command, flags string) (commands []string) {
	for _, key := range keys {
		commands = append(commands, meta(command, key, flags))
	}
	return commands
}

func (st *store) Present(ctx context.Context, shard *topology.Shard, _ int, keys []string) (int, error) {
	answers, err := st.exchange(ctx, shard, each(keys, "mg", "u"), "HD", "EN")
	if err != nil {
		return 0, err
	}
	return len(slices.DeleteFunc(answers, func(a answer) bool { return a.words[0] == "EN" })), nil
}

func (st *store) Move(ctx context.Context, from, to *topology.Shard, _ int, keys []string) error {
	var adds []string
	held := 0
	err := st.stream(ctx, from, each(keys, "mg", "v f t u"), []string{"VA", "EN"}, func(i int, item answer) (err error) {
		if len(item.words) == 4 {
			flags := fmt.Sprint(len(item.data), " ME F", item.words[2][1:], " T", expiry(item.words[3][1:]))
			adds, held = append(adds, meta("ms", keys[i], flags)+"\r\n"+item.data), held+len(item.data)
		}
		if held >= maxHeld || i == len(keys)-1 {
			_, err = st.exchange(ctx, to, adds, "HD", "NS")
			adds, held = nil, 0
		}
		return err
	})
	if err != nil {
		return err
	}
	return st.delete(ctx, from, keys)
}

func (st *store) delete(ctx context.Context, shard *topology.Shard, keys []string) error {
	_, err := st.exchange(ctx, shard, each(keys, "md", ""), "HD", "NF")
	return err
}

// expiry turns the seconds that an item has left into what a set takes.
func expiry(left string) int64 {
	switch seconds, _ := strconv.ParseInt(left, 10, 64); {
	case seconds < 0:
		return 0
	case seconds > maxRelativeTTL:
		return min(time.Now().Unix()+seconds, math.MaxInt32)
	default:
		return max(seconds, 1)
	}
}

// Scan lists all keys before it visits any, since the crawler holds locks while it waits
// to be read. Walking the hash table, unlike the LRUs, misses no item.
func (st *store) Scan(ctx context.Context, shard *topology.Shard, visit func(db int, keys []string) error) error {
	var keys []string
	err := st.list(ctx, shard, "lru_crawler metadump hash", "key=", func(line string) {
		escaped, _, _ := strings.Cut(line, " ")
		if key, err := url.PathUnescape(escaped); err == nil && !strings.HasPrefix(key, migrate.OwnKeyPrefix) {
			keys = append(keys, key)
		}
	})
	for page := range slices.Chunk(keys, 1000) {
		if err == nil {
			err = visit(0, page)
		}
	}
	return err
}

func (st *store) Count(ctx context.Context, shard *topology.Shard) (n int64, err error) {
	err = st.list(ctx, shard, "stats", "STAT ", func(stat string) {
		if value, ok := strings.CutPrefix(stat, "curr_items "); ok {
			n, _ = strconv.ParseInt(value, 10, 64)
		}
	})
	return n, err
}

func (st *store) add(ctx context.Context, shard *topology.Shard, name, value string, ttl time.Duration) (bool, error) {
	answers, err := st.exchange(ctx, shard, []string{fmt.Sprintf("ms %s%s %d ME T%d\r\n%s", migrate.OwnKeyPrefix, name, len(value), ttl/time.Second+1, value)}, "HD", "NS")
	return err == nil && answers[0].words[0] == "HD", err
}

func (st *store) get(ctx context.Context, shard *topology.Shard, name string) (string, error) {
	answers, err := st.exchange(ctx, shard, []string{"mg " + migrate.OwnKeyPrefix + name + " v"}, "VA", "EN")
	if err != nil {
		return "", err
	}
	return answers[0].data, nil
}

func (st *store) Lock(ctx context.Context, shard *topology.Shard, ttl time.Duration) (bool, error) {
	return st.add(ctx, shard, "lock", "", ttl)
}

func (st *store) Unlock(ctx context.Context, shard *topology.Shard) error {
	return st.delete(ctx, shard, []string{migrate.OwnKeyPrefix + "lock"})
}

// Identify gives the server a random name, unless it has one from a moment ago.
func (st *store) Identify(ctx context.Context, shard *topology.Shard) (string, error) {
	if _, err := st.add(ctx, shard, "id", rand.Text(), time.Minute); err != nil {
		return "", err
	}
	return st.get(ctx, shard, "id")
}

// Rehearse has nothing to try: the items pass through the proxy.
func (st *store) Rehearse(context.Context, *topology.Shard, *topology.Shard) error { return nil }

// Fence can do nothing: memcached cannot be told to close a connection.
func (st *store) Fence(context.Context, *topology.Shard, func(string) bool) error { return nil }

func (st *store) Marker(ctx context.Context, shard *topology.Shard) (topology.Mark, error) {
	text, err := st.get(ctx, shard, "marker")
	return topology.ParseMark(text), err
}

func (st *store) Mark(ctx context.Context, shard *topology.Shard, mark topology.Mark) error {
	text := mark.String()
	if text == "" {
		return st.delete(ctx, shard, []string{migrate.OwnKeyPrefix + "marker"})
	}
	_, err := st.exchange(ctx, shard, []string{fmt.Sprintf("ms %smarker %d\r\n%s", migrate.OwnKeyPrefix, len(text), text)}, "HD")
	return err
}
