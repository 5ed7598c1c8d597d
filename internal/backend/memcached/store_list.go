package memcached

import (
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/ringproxy/ringproxy/internal/backend/socket"
	"github.com/ringproxy/ringproxy/internal/pause"
	"github.com/ringproxy/ringproxy/internal/topology"
)

const (
	crawlerRetry = 20 * time.Millisecond
	// crawlerPatience is how long another's use of a shard's one crawler is waited out.
	crawlerPatience = time.Minute
	pageKeys        = 1000
)

var errCrawlerBusy = errors.New("its crawler is busy")

// list runs a command whose reply is lines with a prefix, and then END.
func (st *store) list(ctx context.Context, shard *topology.Shard, command, prefix string, visit func(rest []byte) error) error {
	take := func(line []byte) (bool, error) {
		line = bytes.TrimSuffix(line[:len(line)-1], []byte("\r"))
		if rest, ok := bytes.CutPrefix(line, []byte(prefix)); ok {
			return true, visit(rest)
		}
		switch {
		case string(line) == "END":
			return false, nil
		case bytes.HasPrefix(line, []byte("BUSY")), bytes.HasPrefix(line, []byte("ERROR locked")):
			return false, errCrawlerBusy
		}
		return false, fmt.Errorf("it answered %s with: %.80q", command, line)
	}
	return st.talk(ctx, connKey{shard: shard}, func(c *socket.Conn) error { return c.Skim(ctx, st.timeout, []byte(command+"\r\n"), take) })
}

// crawl lists a shard's items. Walking the hash table, unlike the LRUs, misses none.
func (st *store) crawl(ctx context.Context, shard *topology.Shard, visit func(key string, fields []byte) error) error {
	for began := time.Now(); ; {
		err := st.list(ctx, shard, "lru_crawler metadump hash", "key=", func(line []byte) error {
			escaped, fields, _ := bytes.Cut(line, []byte(" "))
			key, ok := unescape(escaped)
			if !ok {
				return fmt.Errorf("it listed a key as %.80q", escaped)
			}
			return visit(key, fields)
		})
		if !errors.Is(err, errCrawlerBusy) || time.Since(began) > crawlerPatience || !pause.For(ctx, crawlerRetry) {
			return err
		}
	}
}

// unescape undoes a listing's percent signs. With url.PathUnescape it is a tenth of a sweep's work.
func unescape(escaped []byte) (key string, ok bool) {
	plain := make([]byte, 0, maxKey)
	for i := 0; i < len(escaped); i++ {
		c := [1]byte{escaped[i]}
		if c[0] == '%' {
			if n, _ := hex.Decode(c[:], escaped[i+1:min(i+3, len(escaped))]); n == 0 {
				return "", false
			}
			i += 2
		}
		plain = append(plain, c[0])
	}
	return string(plain), true
}

// Scan keeps reading while keys are visited, since the crawler holds locks while it waits to
// be read. So the names that have yet to be visited are in memory.
func (st *store) Scan(ctx context.Context, shard *topology.Shard, _ int, prefix string, visit func(keys []string) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	crawler := newStore(st.timeout)
	pages := make(chan [][]string, 1) // those that have been read and not taken
	var err error
	go func() {
		defer close(pages)
		defer crawler.Close()
		var page []string
		send := func() {
			select {
			case waiting := <-pages:
				pages <- append(waiting, page)
			default:
				pages <- [][]string{page}
			}
			page = make([]string, 0, pageKeys)
		}
		err = crawler.crawl(ctx, shard, func(key string, _ []byte) error {
			if strings.HasPrefix(key, prefix) {
				if page = append(page, key); len(page) == pageKeys {
					send()
				}
			}
			return nil
		})
		if err == nil {
			send()
		}
	}()
	var failure error
	for some := range pages {
		for i := 0; failure == nil && i < len(some); i++ {
			if failure = visit(some[i]); failure != nil {
				cancel()
			}
			some[i] = nil
		}
	}
	if failure != nil {
		return failure
	}
	return err
}

// An expiry is when one version of an item expires. The zero time is never.
type expiry struct {
	cas uint64
	at  time.Time
}

// listedTTL lists the shard again only for an item that the last listing did not have. No client
// touches an item that is to move.
func (st *store) listedTTL(ctx context.Context, shard *topology.Shard, key string, cas uint64) (int64, error) {
	if known, ok := st.expiries[shard][key]; !ok || known.cas != cas {
		// A large shard's listing outlasts a move's lock, and the next attempt then has it.
		if err := st.listExpiries(context.WithoutCancel(ctx), shard); err != nil {
			return 0, err
		}
	}
	known, ok := st.expiries[shard][key]
	switch {
	case !ok:
		return 0, errors.New("an item has gone while it was being read")
	case known.at.IsZero():
		return 0, nil
	}
	return max(int64(time.Until(known.at).Round(time.Second)/time.Second), 1) * 1000, nil
}

func (st *store) listExpiries(ctx context.Context, shard *topology.Shard) error {
	stats, err := st.stats(ctx, shard, "stats")
	if err != nil {
		return err
	}
	now, expiries := time.Now(), map[string]expiry{}
	clock, _ := strconv.ParseInt(stats["time"], 10, 64)
	err = st.crawl(ctx, shard, func(key string, fields []byte) error {
		if !isMetaKey(key) {
			e := expiry{cas: uint64(answer{flags: fields}.number("cas="))}
			if at := (answer{flags: fields}).number("exp="); at > 0 {
				e.at = now.Add(time.Duration(at-clock) * time.Second)
			}
			expiries[key] = e
		}
		return nil
	})
	if err == nil {
		st.expiries[shard] = expiries
	}
	return err
}

func (st *store) stats(ctx context.Context, shard *topology.Shard, command string) (map[string]string, error) {
	stats := map[string]string{}
	return stats, st.list(ctx, shard, command, "STAT ", func(stat []byte) error {
		name, value, _ := strings.Cut(string(stat), " ")
		stats[name] = value
		return nil
	})
}
