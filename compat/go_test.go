//go:build compat

package compat

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/bradfitz/gomemcache/memcache"
	"github.com/redis/go-redis/v9"
	"github.com/redis/rueidis"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

func same[T any](t *testing.T, got T, want string) {
	t.Helper()
	if text := fmt.Sprint(got); text != want {
		t.Fatalf("got %s, want %s", text, want)
	}
}

func TestGoClients(t *testing.T) {
	withAndWithoutTLS(t, "go-redis in RESP2", "", goRedis(2))
	withAndWithoutTLS(t, "go-redis in RESP3", "", goRedis(3))
	withAndWithoutTLS(t, "rueidis with caching", "", rueidisWithCaching)
}

func goRedis(protocol int) func(*testing.T, pool) {
	return func(t *testing.T, p pool) {
		ctx := t.Context()
		client := redis.NewClient(&redis.Options{Addr: p.addr, TLSConfig: p.clientTLS(), Protocol: protocol, DB: 1})
		defer client.Close()

		testenv.Check(t, client.Watch(ctx, func(tx *redis.Tx) error {
			_, err := tx.TxPipelined(ctx, func(p redis.Pipeliner) error { return p.Incr(ctx, "{u}n").Err() })
			return err
		}, "{u}n"))
		err := client.Watch(ctx, func(tx *redis.Tx) error {
			client.Incr(ctx, "{u}n")
			_, err := tx.TxPipelined(ctx, func(p redis.Pipeliner) error { return p.Incr(ctx, "{u}n").Err() })
			return err
		}, "{u}n")
		same(t, err, redis.TxFailedErr.Error())

		sub := client.Subscribe(ctx, "news")
		_, err = sub.Receive(ctx)
		testenv.Check(t, err)
		script := redis.NewScript("redis.call('rpush', KEYS[1], 'job') return redis.call('publish', 'news', KEYS[1])")
		popped := make(chan []string)
		go func() { popped <- client.BLPop(ctx, 0, "hello", "foo").Val() }()
		for _, key := range []string{"bar", "foo"} {
			same(t, script.Run(ctx, client, []string{key}).Val(), "1")
			same(t, (<-sub.Channel()).Payload, key)
		}
		same(t, <-popped, "[foo job]")
		testenv.Check(t, sub.Close())
	}
}

func rueidisWithCaching(t *testing.T, p pool) {
	ctx := t.Context()
	client, err := rueidis.NewClient(rueidis.ClientOption{InitAddress: []string{p.addr}, TLSConfig: p.clientTLS()})
	testenv.Check(t, err)
	defer client.Close()
	writer := testenv.Dial(t, p.addr)
	writer.Want("MSET hello 1 foo 2 bar 3", "+OK")

	read := func(key string) (value string, cached bool) {
		result := client.DoCache(ctx, client.B().Get().Key(key).Cache(), time.Hour)
		value, _ = result.ToString() // an error is an empty value
		return value, result.IsCacheHit()
	}
	for _, key := range []string{"hello", "foo", "bar"} {
		testenv.Eventually(t, key+" is cached", func() bool { _, cached := read(key); return cached })
		writer.Want("SET "+key+" new", "+OK")
		testenv.Eventually(t, key+" is read anew", func() bool { value, _ := read(key); return value == "new" })
	}
	values, err := rueidis.MGetCache(client, ctx, time.Hour, []string{"hello", "foo", "none"})
	testenv.Check(t, err)
	foo, none := values["foo"], values["none"]
	text, _ := foo.ToString()
	same(t, fmt.Sprint(text, none.IsNil()), "newtrue")

	// Its subscriptions share a connection with its commands.
	heard := make(chan string, 1)
	ended := make(chan error)
	go func() {
		ended <- client.Receive(ctx, client.B().Subscribe().Channel("news").Build(), func(m rueidis.PubSubMessage) { heard <- m.Message })
	}()
	testenv.Eventually(t, "a message is heard", func() bool { return writer.Do("PUBLISH", "news", "hi").String() == "1" })
	same(t, <-heard, "hi")
	testenv.Check(t, client.Do(ctx, client.B().Unsubscribe().Channel("news").Build()).Error())
	testenv.Check(t, <-ended)

	p.shards[1].Restart()
	testenv.Eventually(t, "the shard is back", func() bool { return writer.Do("SET", "foo", "reborn").String() == "OK" })
	testenv.Eventually(t, "the lost link has emptied the cache", func() bool { value, _ := read("foo"); return value == "reborn" })
}

func TestGomemcache(t *testing.T) {
	client := memcache.New(start(t, memcached).addr)
	client.Timeout = testenv.Patience
	defer func() { testenv.Check(t, client.Close()) }()
	for _, key := range []string{"hello", "foo", "bar"} {
		testenv.Check(t, client.Set(&memcache.Item{Key: key, Value: []byte("1"), Flags: 7}))
	}
	items, err := client.GetMulti([]string{"hello", "none", "foo", "bar"})
	testenv.Check(t, err)
	same(t, fmt.Sprint(len(items), items["bar"].Flags), "3 7")
	testenv.Check(t, client.CompareAndSwap(items["foo"]))
	same(t, client.CompareAndSwap(items["foo"]), memcache.ErrCASConflict.Error())
	n, err := client.Increment("bar", 41)
	same(t, fmt.Sprint(n, err), "42 <nil>")
	testenv.Check(t, errors.Join(client.Ping(), client.Touch("hello", 100), client.FlushAll()))
	_, err = client.Get("hello")
	same(t, err, memcache.ErrCacheMiss.Error())
}
