package memcached

import (
	"context"
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"io"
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
	ownKeyPrefix = "ringproxy:migration:"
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

// An answer is a reply's line and any data.
type answer struct {
	words []string
	data  string
}

// exchange pipelines commands. It tries once more if an idle connection has been closed.
func (st *store) exchange(ctx context.Context, shard *topology.Shard, commands []string, wanted ...string) (answers []answer, err error) {
	ctx, cancel := context.WithTimeout(ctx, st.timeout)
	defer cancel()
	if c := st.controls[shard]; c != nil {
		if answers, err = c.exchange(ctx, commands, wanted); err == nil {
			return answers, nil
		}
		c.close()
	}
	if st.controls[shard], err = dialControl(ctx, shard.Target().Dial); err != nil {
		return nil, err
	}
	if answers, err = st.controls[shard].exchange(ctx, commands, wanted); err != nil {
		st.controls[shard].close()
	}
	return answers, err
}

func (c *control) exchange(ctx context.Context, commands, wanted []string) (answers []answer, err error) {
	defer context.AfterFunc(ctx, c.close)()
	unsent := strings.Join(commands, "\r\n")
	for i := range commands {
		line, err := c.ask(ctx, unsent)
		unsent = ""
		a := answer{words: strings.Fields(line)}
		if err != nil {
			return nil, err
		}
		if len(a.words) == 0 || !slices.Contains(wanted, a.words[0]) {
			return nil, fmt.Errorf("it answered %.2s with: %.200q", commands[i], line)
		}
		if a.words[0] == "VA" && len(a.words) > 1 {
			var data strings.Builder
			size, _ := strconv.ParseUint(a.words[1], 10, 31)
			if _, err := io.CopyN(&data, c.in, int64(size)+2); err != nil {
				return nil, err
			}
			a.data = data.String()[:size]
		}
		answers = append(answers, a)
	}
	return answers, nil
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
	return len(slices.DeleteFunc(answers, func(a answer) bool { return a.words[0] == "EN" })), err
}

func (st *store) Move(ctx context.Context, from, to *topology.Shard, _ int, keys []string) error {
	const atOnce = 32 // values can be large
	for keys := range slices.Chunk(keys, atOnce) {
		items, err := st.exchange(ctx, from, each(keys, "mg", "v f t u"), "VA", "EN")
		var adds []string
		for i, item := range items {
			if len(item.words) == 4 {
				adds = append(adds, meta("ms", keys[i], fmt.Sprint(len(item.data), " ME F", item.words[2][1:], " T", expiry(item.words[3][1:])))+"\r\n"+item.data)
			}
		}
		if err == nil {
			_, err = st.exchange(ctx, to, adds, "HD", "NS")
		}
		if err == nil {
			err = st.delete(ctx, from, keys)
		}
		if err != nil {
			return err
		}
	}
	return nil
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
		if key, err := url.PathUnescape(escaped); err == nil && !strings.HasPrefix(key, ownKeyPrefix) {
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

// list runs a command whose reply is lines with a prefix, and then END.
func (st *store) list(ctx context.Context, shard *topology.Shard, command, prefix string, visit func(rest string)) error {
	dialing, cancel := context.WithTimeout(ctx, st.timeout)
	defer cancel()
	c, err := dialControl(dialing, shard.Target().Dial)
	if err != nil {
		return err
	}
	defer c.close()
	for send := command; ; send = "" {
		_ = c.conn.SetDeadline(time.Now().Add(st.timeout)) // a closed connection fails below
		line, err := c.ask(ctx, send)
		rest, ok := strings.CutPrefix(line, prefix)
		if err != nil || line == "END" {
			return err
		}
		if !ok {
			return fmt.Errorf("it answered %s with: %.40q", command, line)
		}
		visit(rest)
	}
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
	answers, err := st.exchange(ctx, shard, []string{fmt.Sprintf("ms %s%s %d ME T%d\r\n%s", ownKeyPrefix, name, len(value), ttl/time.Second+1, value)}, "HD", "NS")
	return err == nil && answers[0].words[0] == "HD", err
}

func (st *store) get(ctx context.Context, shard *topology.Shard, name string) (string, error) {
	answers, err := st.exchange(ctx, shard, []string{"mg " + ownKeyPrefix + name + " v"}, "VA", "EN")
	if err != nil {
		return "", err
	}
	return answers[0].data, nil
}

func (st *store) Lock(ctx context.Context, shard *topology.Shard, ttl time.Duration) (bool, error) {
	return st.add(ctx, shard, "lock", "", ttl)
}

func (st *store) Unlock(ctx context.Context, shard *topology.Shard) error {
	return st.delete(ctx, shard, []string{ownKeyPrefix + "lock"})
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

func (st *store) Marker(ctx context.Context, shard *topology.Shard) (string, error) {
	return st.get(ctx, shard, "marker")
}

func (st *store) Mark(ctx context.Context, shard *topology.Shard, text string) error {
	if text == "" {
		return st.delete(ctx, shard, []string{ownKeyPrefix + "marker"})
	}
	_, err := st.exchange(ctx, shard, []string{fmt.Sprintf("ms %smarker %d\r\n%s", ownKeyPrefix, len(text), text)}, "HD")
	return err
}

// Flush implements topology.Cleaner.
func (s *Service) Flush(ctx context.Context, shard *topology.Shard) error {
	st := newStore(time.Minute)
	defer st.Close()
	_, err := st.exchange(ctx, shard, []string{"flush_all"}, "OK")
	return err
}

// Purge implements topology.Cleaner.
func (s *Service) Purge(ctx context.Context, layout *topology.Layout, shard int) error {
	st := newStore(layout.Config.Timeout)
	defer st.Close()
	return st.Scan(ctx, layout.Shards[shard], func(_ int, keys []string) error {
		return st.delete(ctx, layout.Shards[shard], slices.DeleteFunc(keys, func(key string) bool { return layout.Locate(0, []byte(key)) == shard }))
	})
}
