//go:build unix

package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/testenv"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// migrateFrom is the setting for an earlier layout, named as configText names it.
func migrateFrom(addrs []string, more ...string) string {
	var shards []string
	for i, addr := range addrs {
		if addr != "" {
			shards = append(shards, fmt.Sprintf("{name: %c, addr: %q}", 'a'+i, addr))
		}
	}
	return "migrate_from: {" + strings.Join(append(more, "shards: ["+strings.Join(shards, ", ")+"]"), ", ") + "}"
}

func layoutOf(t testing.TB, addrs []string, settings ...string) *topology.Layout {
	cfg, err := config.Parse("test.yaml", []byte(configText(addrs, settings...)))
	testenv.Check(t, err)
	layout, err := topology.NewLayout(cfg.Pools["p"], nil)
	testenv.Check(t, err)
	return layout
}

// startDigestible starts shards that can digest a value, and that keep what they have
// answered for if they are killed.
func startDigestible(t testing.TB, n int) (shards []*testenv.Server) {
	for range n {
		shards = append(shards, testenv.StartRedis(t, "--enable-debug-command", "yes", "--appendonly", "yes", "--appendfsync", "no", "--dir", t.TempDir()))
	}
	return shards
}

var datasetDBs = []int{0, 3}

// A dataset is keys of every type, which no client touches while they move.
type dataset struct {
	shards []*testenv.Server
	keys   map[topology.Key]contents
}

type contents struct {
	shard   int
	value   string
	expires int64
}

func newDataset(t *testing.T, proxy string, shards []*testenv.Server) *dataset {
	c := testenv.Dial(t, proxy)
	writes := []string{"SET $ v$", "RPUSH $ a b $", "SADD $ a b $", "HSET $ f $", "ZADD $ 1 a 2 $", "XADD $ 1-1 f $;XGROUP CREATE $ g 0;XREADGROUP GROUP g c STREAMS $ >"}
	const perDB = 900
	for _, db := range datasetDBs {
		commands := []string{fmt.Sprint("SELECT ", db)}
		for i := range perDB {
			script := writes[i%len(writes)] + []string{fmt.Sprint(";EXPIRE $ ", 1000+i*10), "", "", "", ""}[i%5]
			commands = append(commands, strings.Split(strings.ReplaceAll(script, "$", fmt.Sprint("d", i)), ";")...)
		}
		c.Send(commands...)
		for _, command := range commands {
			equal(t, "an error for "+command, c.Reply().IsError(), false)
		}
	}
	d := &dataset{shards: shards}
	d.keys = d.read(t)
	equal(t, "keys written", len(d.keys), perDB*len(datasetDBs))
	return d
}

// read gives every key that the shards have, and fails if two have the same.
func (d *dataset) read(t *testing.T) map[topology.Key]contents {
	keys := map[topology.Key]contents{}
	for i, shard := range d.shards {
		c := testenv.Dial(t, shard.Addr)
		for _, db := range datasetDBs {
			c.Want(fmt.Sprint("SELECT ", db), "+OK")
			for name := range c.Do("KEYS", "*").All() {
				key := topology.Key{DB: db, Name: name.String()}
				if other, ok := keys[key]; ok {
					t.Fatalf("%v is on shards %d and %d", key, other.shard, i)
				}
				c.Send("DEBUG DIGEST-VALUE "+key.Name, "XPENDING "+key.Name+" g", "PEXPIRETIME "+key.Name)
				value := string(c.Reply()) + string(c.Reply())
				expires, _ := c.Reply().Int()
				keys[key] = contents{i, value, expires}
			}
		}
	}
	return keys
}

// check wants every key once, on its owner, and the dataset's as they were.
func (d *dataset) check(t *testing.T, layout *topology.Layout) {
	now := d.read(t)
	for key, got := range now {
		equal(t, fmt.Sprint("the shard of ", key), d.shards[got.shard].Addr, layout.Shards[layout.Locate(key.DB, []byte(key.Name))].Target().Address)
	}
	for key, was := range d.keys {
		equal(t, fmt.Sprint("the value of ", key), now[key].value, was.value)
		// A move sends the time that is left, so a key gains its time in flight. The
		// dataset's lifetimes are ten seconds apart.
		if drift := now[key].expires - was.expires; drift < -5 || drift > 9000 {
			t.Fatalf("%v expired at %d, and now at %d", key, was.expires, now[key].expires)
		}
	}
}
