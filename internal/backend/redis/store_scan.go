package redis

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

const scanCount = "1000"

var (
	wildcards = strings.NewReplacer(`\`, `\\`, `*`, `\*`, `?`, `\?`, `[`, `\[`)

	errSlotsMoving = errors.New("slots are moving between its masters")
)

// Scan of a Cluster fails if a key may have gone from one master to another meanwhile.
func (st *store) Scan(ctx context.Context, shard *topology.Shard, db int, prefix string, visit func(keys []string) error) error {
	var masters []*topology.Shard
	var before, after []int64
	err := st.with(shard, func(c *crew) (err error) {
		for _, s := range c.servers {
			masters = append(masters, s.shard)
		}
		before, err = c.epochs(ctx)
		return err
	})
	for _, master := range masters {
		for cursor := "0"; err == nil; {
			var keys []string
			err = st.with(shard, func(c *crew) (err error) {
				keys, cursor, err = c.page(ctx, master, db, prefix, cursor)
				return err
			})
			if err == nil {
				err = visit(keys)
			}
			if cursor == "0" {
				break
			}
		}
	}
	if err != nil {
		return err
	}
	return st.with(shard, func(c *crew) (err error) {
		if after, err = c.epochs(ctx); err == nil && !slices.Equal(before, after) {
			err = errSlotsMoving
		}
		return err
	})
}

// epochs fails unless each master says that it has just the slots that the crew takes it to have, all at rest.
func (c *crew) epochs(ctx context.Context) ([]int64, error) {
	if c.slots == nil {
		return nil, nil
	}
	return onAll(ctx, c.servers, func(s *server) (int64, error) {
		reply, err := s.do(ctx, "CLUSTER", "NODES")
		if err != nil {
			return 0, err
		}
		lines, err := parseNodes(reply.String())
		at := slices.IndexFunc(lines, func(n nodeLine) bool { return n.isOwn })
		if err != nil || at < 0 {
			return 0, errBadNodes
		}
		var slots []int
		for _, r := range lines[at].ranges {
			for slot := r[0]; slot <= r[1] && len(slots) <= topology.Slots; slot++ {
				slots = append(slots, slot)
			}
		}
		if slices.Sort(slots); len(lines[at].open) > 0 || !slices.Equal(slots, c.slots.SlotsOf(s.shard)) {
			return 0, errSlotsMoving
		}
		return lines[at].epoch, nil
	})
}

func (c *crew) page(ctx context.Context, master *topology.Shard, db int, prefix, cursor string) (keys []string, next string, err error) {
	s := c.serverOf(master)
	if s == nil {
		return nil, "", topology.ErrMoved
	}
	words := []string{"SCAN", cursor, "COUNT", scanCount}
	rest, isTagged := strings.CutPrefix(prefix, migrate.OwnKeyPrefix)
	if isTagged = isTagged && c.slots != nil; isTagged {
		words = append(words, "MATCH", withTag(wildcards.Replace(rest), "{*}")+"*")
	} else if prefix != "" {
		words = append(words, "MATCH", wildcards.Replace(prefix)+"*")
	}
	replies, err := onAll(ctx, []*server{s}, func(s *server) (resp.Value, error) { return s.demand(ctx, "SCAN", s.in(db).add(words...)) })
	if err != nil {
		return nil, "", err
	}
	_, items := replies[0].Items()
	first, page := resp.Next(items)
	if first.String() == "" {
		return nil, "", errors.New("its reply to SCAN has no cursor")
	}
	if keys = names(page); c.slots != nil { // a master can have leftovers in another's slots, which no client sees
		keys = slices.DeleteFunc(keys, func(key string) bool { return c.slots.Owner(topology.SlotOf([]byte(key))) != master })
	}
	for i := 0; isTagged && i < len(keys); i++ {
		_, rest, _ := strings.Cut(keys[i], "}")
		keys[i] = migrate.OwnKeyPrefix + rest
	}
	return keys, first.String(), nil
}

// names cuts the names out of one string, which saves an allocation for each.
func names(list resp.Value) []string {
	n, rest := list.Items()
	keys, text := make([]string, 0, n), string(rest)
	for range n {
		var key resp.Value
		key, rest = resp.Next(rest)
		end := len(text) - len(rest) - len("\r\n")
		keys = append(keys, text[end-len(key.Text()):end])
	}
	return keys
}
