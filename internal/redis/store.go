package redis

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// A store is the migrate.Store for Redis.
type store struct {
	service  *Service
	timeout  time.Duration
	linkName string
	token    string
	controls map[*topology.Shard]*control
	doubted  map[*topology.Shard]*topology.Shard // targets of moves that were given up on, and their sources
}

// NewStore returns a store whose requests each have the timeout, and whose connections
// have the name if that is not empty.
func (s *Service) NewStore(timeout time.Duration, linkName string) migrate.Store {
	return s.newStore(timeout, linkName)
}

func (s *Service) newStore(timeout time.Duration, linkName string) *store {
	return &store{
		service: s, timeout: timeout, linkName: linkName, token: rand.Text(),
		controls: map[*topology.Shard]*control{}, doubted: map[*topology.Shard]*topology.Shard{},
	}
}

func (st *store) Samples() bool { return true }

func (st *store) Close() {
	for _, c := range st.controls {
		c.close()
	}
}

// ask returns a command's reply in a database, which may be an error reply. A connection
// that has stood idle may have been closed, so it tries once more on a new one: every
// command here can be repeated.
func (st *store) ask(ctx context.Context, shard *topology.Shard, db int, words ...string) (reply resp.Value, err error) {
	ctx, cancel := context.WithTimeout(ctx, st.timeout)
	defer cancel()
	if c := st.controls[shard]; c != nil && c.address == shard.Target().Address {
		if reply, err = c.askIn(ctx, db, words); err == nil {
			return reply, nil
		}
	}
	st.controls[shard].close()
	delete(st.controls, shard)
	c, err := dialControl(ctx, shard.Target())
	if err == nil && st.linkName != "" {
		_, err = c.ask(ctx, "CLIENT", "SETNAME", st.linkName)
	}
	if err == nil {
		reply, err = c.askIn(ctx, db, words)
	}
	if err != nil {
		c.close()
		return nil, err
	}
	st.controls[shard] = c
	return reply, nil
}

func (st *store) demand(ctx context.Context, shard *topology.Shard, db int, words ...string) (resp.Value, error) {
	reply, err := st.ask(ctx, shard, db, words...)
	return reply, errors.Join(err, refusal(words[0], reply))
}

func (st *store) lastDB() int { return st.service.facts.Load().databases - 1 }

func (st *store) keyspace(ctx context.Context, shard *topology.Shard) (keysByDB map[int]int64, err error) {
	reply, err := st.demand(ctx, shard, 0, "INFO", "keyspace")
	keysByDB = map[int]int64{}
	for name, value := range parseInfo(reply.Text()) {
		var db, keys int64
		if _, err := fmt.Sscanf(name+":"+value, "db%d:keys=%d", &db, &keys); err == nil {
			keysByDB[int(db)] = keys
		}
	}
	return keysByDB, err
}

func (st *store) Count(ctx context.Context, shard *topology.Shard) (total int64, err error) {
	keysByDB, err := st.keyspace(ctx, shard)
	for _, keys := range keysByDB {
		total += keys
	}
	return total, err
}

func (st *store) Scan(ctx context.Context, shard *topology.Shard, visit func(db int, keys []string) error) error {
	server, err := st.Identify(ctx, shard)
	if err != nil {
		return err
	}
	keysByDB, err := st.keyspace(ctx, shard)
	for db := range keysByDB {
		for cursor, first := "0", true; err == nil && (first || cursor != "0"); first = false {
			var page resp.Value
			if page, err = st.demand(ctx, shard, db, "SCAN", cursor, "COUNT", "1000"); err != nil {
				break
			}
			cursor, err = page.At(0).String(), visit(db, usersKeys(page.At(1)))
		}
	}
	if err != nil {
		return err
	}
	// A cursor means nothing to a server that has restarted or taken over.
	if now, err := st.Identify(ctx, shard); err != nil || now != server {
		return errors.Join(err, errors.New("the server changed while it was being scanned"))
	}
	return nil
}

// usersKeys cuts the names out of one string, which saves an allocation for each.
func usersKeys(list resp.Value) []string {
	n, rest := list.Items()
	keys, text := make([]string, 0, n), string(rest)
	for range n {
		var key resp.Value
		key, rest = resp.Next(rest)
		end := len(text) - len(rest) - len("\r\n")
		if name := text[end-len(key.Text()) : end]; !strings.HasPrefix(name, migrate.OwnKeyPrefix) {
			keys = append(keys, name)
		}
	}
	return keys
}

func (st *store) Identify(ctx context.Context, shard *topology.Shard) (string, error) {
	reply, err := st.demand(ctx, shard, 0, "INFO", "server")
	return parseInfo(reply.Text())["run_id"], err
}
