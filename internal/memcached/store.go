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
	"github.com/ringproxy/ringproxy/internal/pause"
	"github.com/ringproxy/ringproxy/internal/topology"
)

const (
	ownKeyPrefix = "ringproxy:migration:"
	crawlerRetry = 20 * time.Millisecond
	// maxHeld is how many bytes of items a move collects before it passes them on.
	maxHeld = 1 << 20
	// maxListLine is above the length of any line of a listing.
	maxListLine = 1 << 10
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

// exchange pipelines commands, whose replies must start with wanted words.
func (st *store) exchange(ctx context.Context, shard *topology.Shard, commands []string, wanted ...string) ([]answer, error) {
	answers := make([]answer, len(commands))
	return answers, st.stream(ctx, shard, commands, wanted, func(i int, a answer) error { answers[i] = a; return nil })
}

// stream is exchange that hands over each answer as it comes. It starts again, once, if an
// idle connection has been closed.
func (st *store) stream(ctx context.Context, shard *topology.Shard, commands, wanted []string, take func(int, answer) error) (err error) {
	if len(commands) == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, st.timeout)
	defer cancel()
	talk := func() error { return st.controls[shard].stream(commands, wanted, take) }
	if c := st.controls[shard]; c != nil {
		if c.within(ctx, talk) == nil {
			return nil
		}
		c.close()
	}
	if st.controls[shard], err = dialControl(ctx, shard.Target().Dial); err != nil {
		return err
	}
	if err = st.controls[shard].within(ctx, talk); err != nil {
		st.controls[shard].close()
	}
	return err
}

func (c *control) stream(commands, wanted []string, take func(int, answer) error) error {
	line, err := c.ask(strings.Join(commands, "\r\n"))
	for i := 0; err == nil; i++ {
		a := answer{words: strings.Fields(line)}
		if len(a.words) == 0 || !slices.Contains(wanted, a.words[0]) {
			return fmt.Errorf("it answered %.2s with: %.200q", commands[i], line)
		}
		if a.words[0] == "VA" && len(a.words) > 1 {
			size, _ := strconv.ParseUint(a.words[1], 10, 31)
			if a.data, err = c.readData(int(size)); err != nil {
				break
			}
		}
		if err = take(i, a); err != nil || i == len(commands)-1 {
			break
		}
		line, err = c.readLine()
	}
	return err
}

// readData allocates only for the bytes that arrive.
func (c *control) readData(size int) (string, error) {
	var data strings.Builder
	for data.Len() < size+2 {
		piece, err := c.in.Peek(min(size+2-data.Len(), c.in.Size()))
		if err != nil {
			return "", err
		}
		data.Write(piece)
		_, _ = c.in.Discard(len(piece)) // they are buffered
	}
	return data.String()[:size], nil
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
	return c.within(ctx, func() error {
		_ = c.conn.SetDeadline(time.Now().Add(st.timeout)) // a closed connection fails below
		line, err := c.ask(command)
		// There is one crawler, which the server itself or another proxy may be using.
		for strings.HasPrefix(line, "BUSY") && pause.For(dialing, crawlerRetry) {
			line, err = c.ask(command)
		}
		for ; err == nil && line != "END"; line, err = c.readLine() {
			rest, ok := strings.CutPrefix(line, prefix)
			if !ok {
				return fmt.Errorf("it answered %s with: %.40q", command, line)
			}
			if visit(rest); c.in.Buffered() < maxListLine {
				_ = c.conn.SetDeadline(time.Now().Add(st.timeout))
			}
		}
		return err
	})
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

func (st *store) Marker(ctx context.Context, shard *topology.Shard) (topology.Mark, error) {
	text, err := st.get(ctx, shard, "marker")
	return topology.ParseMark(text), err
}

func (st *store) Mark(ctx context.Context, shard *topology.Shard, mark topology.Mark) error {
	text := mark.String()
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
