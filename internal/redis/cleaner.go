package redis

import (
	"context"
	"strconv"
	"strings"

	"github.com/ringproxy/ringproxy/internal/topology"
)

// Flush implements topology.Cleaner.
func (s *Service) Flush(ctx context.Context, shard *topology.Shard) error {
	c, err := dialControl(ctx, shard.Target())
	if err != nil {
		return err
	}
	defer c.close()
	_, err = c.demand(ctx, "FLUSHALL", "ASYNC")
	return err
}

// Purge implements topology.Cleaner.
func (s *Service) Purge(ctx context.Context, layout *topology.Layout, shard int) error {
	c, err := dialControl(ctx, layout.Shards[shard].Target())
	if err != nil {
		return err
	}
	defer c.close()
	return c.scanAll(ctx, func(db int, keys []string) error {
		command := []string{"UNLINK"}
		for _, key := range keys {
			if layout.Locate(db, []byte(key)) != shard {
				command = append(command, key)
			}
		}
		if len(command) > 1 {
			_, err = c.demand(ctx, command...)
		}
		return err
	})
}

// scanAll visits every key of every database, a page at a time, with that database
// selected.
func (c *control) scanAll(ctx context.Context, visit func(db int, keys []string) error) error {
	keyspace, err := c.demand(ctx, "INFO", "keyspace")
	if err != nil {
		return err
	}
	for name := range parseInfo(keyspace.Text()) {
		db, notDB := strconv.Atoi(strings.TrimPrefix(name, "db"))
		if notDB != nil {
			continue
		}
		if _, err := c.demand(ctx, "SELECT", strconv.Itoa(db)); err != nil {
			return err
		}
		for cursor, first := "0", true; first || cursor != "0"; first = false {
			page, err := c.demand(ctx, "SCAN", cursor, "COUNT", "1000")
			if err != nil {
				return err
			}
			var keys []string
			for key := range page.At(1).All() {
				keys = append(keys, key.String())
			}
			if cursor, err = page.At(0).String(), visit(db, keys); err != nil {
				return err
			}
		}
	}
	return nil
}
