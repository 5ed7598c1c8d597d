package memcached

import (
	"context"
	"crypto/rand"
	"fmt"
	"strconv"

	"github.com/cespare/xxhash/v2"

	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/topology"
)

func (st *store) Inspect(ctx context.Context, shard *topology.Shard) (migrate.Server, error) {
	stats, err := st.stats(ctx, shard, "stats")
	if err != nil {
		return migrate.Server{}, err
	}
	now, _ := strconv.ParseInt(stats["time"], 10, 64)
	uptime, _ := strconv.ParseInt(stats["uptime"], 10, 64)
	return migrate.Server{Run: fmt.Sprint(stats["pid"], "@", now-uptime)}, nil
}

// Databases has the one database even when it is empty, so that it is listed all the same.
func (st *store) Databases(ctx context.Context, shard *topology.Shard) (map[int]int64, error) {
	stats, err := st.stats(ctx, shard, "stats")
	items, _ := strconv.ParseInt(stats["curr_items"], 10, 64)
	return map[int]int64{0: items}, err
}

// Identify gives the server a random name, unless it has one from a moment ago.
func (st *store) Identify(ctx context.Context, shard *topology.Shard) (string, error) {
	const key = migrate.OwnKeyPrefix + "id"
	answers, err := st.exchange(ctx, shard, new(pipeline).set(key, []byte(rand.Text()), "ME T60").meta("mg", key, "v"), "HD", "NS", "VA")
	if err != nil {
		return "", err
	}
	return string(answers[1].data), nil
}

// Disconnect can do nothing: memcached cannot be told to close a connection.
func (st *store) Disconnect(context.Context, *topology.Shard, func(string) bool) error { return nil }

func (st *store) get(ctx context.Context, shard *topology.Shard, key string) (answer, error) {
	answers, err := st.exchange(ctx, shard, meta("mg", ownKey(key), "v c"), "VA", "EN")
	if err != nil {
		return answer{}, err
	}
	return answers[0], nil
}

// ownKey shortens the name of a lock that has a long or odd shard's name in it.
func ownKey(name string) string {
	if len(name) <= maxKey && isTextKey(name) {
		return name
	}
	return fmt.Sprintf("%s%x", migrate.OwnKeyPrefix, xxhash.Sum64String(name))
}

// Notes finds none on a server that lacks the meta commands, where no migration can have been.
// Reading a note keeps it from being evicted before items that nobody reads.
func (st *store) Notes(ctx context.Context, shard *topology.Shard) (map[migrate.Note]string, error) {
	p := meta("mg", migrate.OwnKeyPrefix+string(migrate.RecordNote), "v").meta("mg", migrate.OwnKeyPrefix+string(migrate.MarkNote), "v")
	answers, err := st.exchange(ctx, shard, p, "VA", "EN", "ERROR")
	if err != nil {
		return nil, err
	}
	return map[migrate.Note]string{migrate.RecordNote: string(answers[0].data), migrate.MarkNote: string(answers[1].data)}, nil
}

func (st *store) SetNote(ctx context.Context, shard *topology.Shard, note migrate.Note, text string) error {
	key := migrate.OwnKeyPrefix + string(note)
	p := meta("md", key, "")
	if text != "" { // an item that has been read twice counts as in use
		p = new(pipeline).set(key, []byte(text), "").meta("mg", key, "s").meta("mg", key, "s")
	}
	_, err := st.exchange(ctx, shard, p, "HD", "NF")
	return err
}
