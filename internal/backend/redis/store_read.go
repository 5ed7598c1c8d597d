package redis

import (
	"bytes"
	"context"
	"crypto/sha256"
	"math"
	"strings"

	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

const (
	scanCount = "1000"
	// assumedSize stands for the size of a key on a server that will not measure it.
	assumedSize = 64 << 10
	// dumpFooter is the server's version and a checksum.
	dumpFooter = 10
	// firstTimedType is the first type of dump, in Redis 7.4, whose fields can have lifetimes.
	firstTimedType = 22
	// maxTTL leaves room for the target's clock. If their sum overflows, RESTORE says OK and keeps nothing.
	maxTTL = math.MaxInt64 - 1<<45
)

var wildcards = strings.NewReplacer(`\`, `\\`, `*`, `\*`, `?`, `\?`, `[`, `\[`)

func (st *store) Scan(ctx context.Context, shard *topology.Shard, db int, prefix string, visit func(keys []string) error) error {
	words := []string{"SCAN", "", "COUNT", scanCount}
	if prefix != "" {
		words = append(words, "MATCH", wildcards.Replace(prefix)+"*")
	}
	return st.walk(ctx, shard, db, words, 1, func(page resp.Value) error { return visit(names(page)) })
}

// walk repeats a command of the SCAN family, whose cursor is at a position, until the end.
func (st *store) walk(ctx context.Context, shard *topology.Shard, db int, words []string, cursorAt int, visit func(page resp.Value) error) error {
	for words[cursorAt] = "0"; ; {
		reply, err := st.demand(ctx, shard, words[0], func(c *conn) *pipeline { return c.in(db).add(words...) })
		if err != nil {
			return err
		}
		_, items := reply.Items()
		cursor, page := resp.Next(items)
		if words[cursorAt] = cursor.String(); words[cursorAt] == "" {
			return failure(words[0], resp.AppendError(nil, "a reply with no cursor"))
		}
		if err := visit(page); err != nil || words[cursorAt] == "0" {
			return err
		}
	}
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

// Present takes a key that it may not ask about for one that is there.
func (st *store) Present(ctx context.Context, shard *topology.Shard, db int, keys []string, lock string) ([]bool, string, error) {
	replies, err := st.ask(ctx, shard, func(c *conn) *pipeline {
		p := c.in(db)
		for _, key := range keys {
			p.add("EXISTS", key)
		}
		return p.add("SELECT", c.db(migrate.LastDB)).add("GET", lock)
	})
	if err != nil {
		return nil, "", err
	}
	present := make([]bool, len(keys))
	if replies[0].HasCode("ERR DB index") { // it has no such database
		return present, "", nil
	}
	for i, reply := range replies {
		if i > 0 && i <= len(keys) && !isPassing(reply) {
			present[i-1] = reply.String() != "0"
		} else if err := failure("EXISTS", reply); err != nil {
			return nil, "", err
		}
	}
	return present, replies[len(replies)-1].String(), nil
}

func (st *store) Sizes(ctx context.Context, shard *topology.Shard, db int, keys []string) ([]int64, error) {
	unit := int64(1)
	replies, err := st.ask(ctx, shard, func(c *conn) *pipeline {
		p := c.in(db).grow(len(keys), 0)
		for _, key := range keys {
			if c.measures {
				p.add("MEMORY", "USAGE", key)
			} else {
				unit = assumedSize
				p.add("EXISTS", key)
			}
		}
		return p
	})
	if err != nil {
		return nil, err
	}
	sizes := make([]int64, len(replies))
	for i, reply := range replies {
		if err := keyFailure("MEMORY USAGE", reply); err != nil {
			return nil, err
		}
		n, _ := reply.Int()
		sizes[i] = max(n, 0) * unit
	}
	return sizes[1:], nil
}

func (st *store) Read(ctx context.Context, shard *topology.Shard, db int, keys []string) ([]*migrate.Copy, error) {
	var usage string
	replies, err := st.askWithin(ctx, shard, 0, func(c *conn) *pipeline {
		p := c.in(db).grow(len(keys), 0)
		for _, key := range keys {
			if usage = c.usage; usage != "" { // before DUMP counts as a use
				p.add("OBJECT", usage, key)
			}
			p.add("PTTL", key).add("DUMP", key)
		}
		return p
	})
	if err != nil {
		return nil, err
	}
	if err := keyFailure("SELECT", replies[0]); err != nil {
		return nil, err
	}
	copies, all := make([]*migrate.Copy, len(keys)), make([]migrate.Copy, len(keys))
	replies = replies[1:]
	for i := range keys {
		if usage != "" {
			if _, ok := replies[0].Int(); ok {
				all[i].Attributes = []string{usage, replies[0].String()}
			}
			replies = replies[1:]
		}
		ttl, dump := replies[0], replies[1]
		replies = replies[2:]
		if err := keyFailure("PTTL", ttl); err != nil {
			return nil, err
		}
		if err := keyFailure("DUMP", dump); err != nil {
			return nil, err
		}
		left, _ := ttl.Int()
		if left >= 0 {
			all[i].TTL = min(max(left, 1), maxTTL)
		}
		if all[i].Data = dump.Text(); left != -2 && !dump.IsNull() {
			copies[i] = &all[i]
		}
	}
	return copies, nil
}

// Same goes by the members of what may be a hash table, whose dump has them in any order.
func (st *store) Same(ctx context.Context, shards [2]*topology.Shard, key topology.Key, copies [2]*migrate.Copy) (bool, error) {
	a, b := copies[0].Data, copies[1].Data
	if len(a) <= dumpFooter || len(b) <= dumpFooter {
		return false, nil
	}
	if same := bytes.Equal(a[:len(a)-dumpFooter], b[:len(b)-dumpFooter]); same || max(a[0], b[0]) >= firstTimedType {
		return same, nil
	}
	var digests [2]digest
	for i, shard := range shards {
		var err error
		if digests[i], err = st.digest(ctx, shard, key); err != nil || digests[i].kind == "" {
			return false, err
		}
	}
	return digests[0] == digests[1], nil
}

// A digest is the same for the same members in any order. Its kind is empty for other types.
type digest struct {
	kind    string
	members int
	sum     [sha256.Size]byte
}

func (st *store) digest(ctx context.Context, shard *topology.Shard, key topology.Key) (d digest, err error) {
	kind, err := st.demand(ctx, shard, "TYPE", func(c *conn) *pipeline { return c.in(key.DB).add("TYPE", key.Name) })
	if d.kind = map[string]string{"set": "SSCAN", "hash": "HSCAN", "zset": "ZSCAN"}[kind.String()]; d.kind == "" {
		return d, err
	}
	err = st.walk(ctx, shard, key.DB, []string{d.kind, key.Name, "", "COUNT", scanCount}, 2, func(page resp.Value) error {
		for _, rest := page.Items(); len(rest) > 0; d.members++ {
			member := rest
			if _, rest = resp.Next(rest); d.kind != "SSCAN" {
				_, rest = resp.Next(rest)
			}
			for i, b := range sha256.Sum256(member[:len(member)-len(rest)]) {
				d.sum[i] += b
			}
		}
		return nil
	})
	return d, err
}
