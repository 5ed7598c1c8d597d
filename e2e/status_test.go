//go:build unix

package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"syscall"
	"testing"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/ringproxy/ringproxy/internal/admin"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

func (f *fixture) status() (pool admin.PoolStatus, body string) {
	var status admin.Status
	_, body = f.get("/api/status")
	testenv.Check(f.t, json.Unmarshal([]byte(body), &status))
	return status.Pools[0], body
}

func TestHotKeysAreShownHiddenOrOffAndNeverLabels(t *testing.T) {
	f := start(t)
	c, key := f.dial(), "{"+keyB+"}secret"
	load := func() {
		c.Want("SET "+key+" "+strings.Repeat("v", 5000), "+OK")
		for i := range 30 {
			c.Want(fmt.Sprint("MGET ", key, " {", keyC, "}", i), "*2 ...")
		}
	}
	c.Want("SELECT 2", "+OK")
	load()
	pool, _ := f.status()
	equal(t, "hot keys", fmt.Sprint(len(pool.HotKeys), pool.HotKeys[0].Name), "1 {"+key+" 2 b}")
	equal(t, "large replies", fmt.Sprint(pool.LargestReplies), "[{{"+key+" 2 b} mget 5018}]")
	_, scraped := f.get("/metrics")
	equal(t, "a key among the metrics", strings.Contains(scraped, "secret"), false)

	for setting, listed := range map[string]int{"hide": 2, "off": 0} {
		f.reload(addrsOf(f.shards), "hot_keys: "+setting)
		load()
		pool, body := f.status()
		equal(t, "entries with "+setting, len(pool.HotKeys)+len(pool.LargestReplies), listed)
		equal(t, "a name with "+setting, strings.Contains(body, "secret"), false)
	}
}

func TestAMemcachedPoolHasHotKeysToo(t *testing.T) {
	f := startMemcached(t)
	exchange(t, f.addr, "set "+keyC+" 0 0 2000|"+strings.Repeat("v", 2000)+strings.Repeat("|get "+keyC, 20))
	pool, _ := f.status()
	equal(t, "the hot key", fmt.Sprint(pool.HotKeys[0].Name), "{"+keyC+" 0 c}")
	equal(t, "large replies", fmt.Sprint(pool.LargestReplies), "[{{"+keyC+" 0 c} get 2025}]")
}

func TestTheLocateRouteFollowsPinsAndRefusesBadQuestions(t *testing.T) {
	f := start(t, "pins: [{db: 5, shard: a}]")
	f.awaitMetric(3, "shard_up")
	for query, want := range map[string]string{
		"key=" + keyB: `200{"key":"foo","db":0,"shard":"b","addr":"` + f.shards[1].Addr + `","up":true}`, "pool=p&db=5&key=%ff<": `200{"key":"\\xff\u003c","db":5,"shard":"a"`,
		"": "400give key", "key=k&db=-1": "400give key", "key=k&pool=q": "404pool must",
	} {
		contains(t, fmt.Sprint(f.get("/api/locate?"+query)), want)
	}
	status, _ := f.get("/page/nothing")
	equal(t, "a missing file", status, http.StatusNotFound)
}

func TestTheSlowLogNamesTheShardAndLeavesOutWaitsAndSecrets(t *testing.T) {
	f := start(t, "slowlog: {after: 500ms, length: 3}")
	a, b, blocked := f.dial(), f.dial(), f.dial()
	a.Want("CLIENT SETNAME shop", "+OK")
	blocked.Send(abc("BLPOP {@c}list 0.6"))
	testenv.Check(t, f.shards[1].Signal(syscall.SIGSTOP))
	a.Send(abc("SET @b "+strings.Repeat("v", 1000)+" EX 100"), abc("GET @a"))
	b.Send(abc("MGET @a @b"), "HELLO 2 AUTH default s3cr3t")
	f.awaitMetric(2, "shard_requests_total", `shard="a"`)
	blocked.Expect("*-1")
	blocked.Want(abc("BLPOP {@c}list 0.6"), "*-1")
	testenv.Check(t, f.shards[1].Signal(syscall.SIGCONT))
	a.Expect("+OK", "$-1")
	b.Expect("*2 ...", "*14 ...")

	client := goredis.NewClient(&goredis.Options{Addr: f.addr})
	defer client.Close()
	entries, err := client.SlowLogGet(t.Context(), -1).Result()
	testenv.Check(t, err)
	var text string
	for i, e := range entries {
		equal(t, "a slow entry in its place", e.ID == int64(2-i) && e.Duration >= 500*time.Millisecond && time.Since(e.Time) < time.Minute, true)
		text += fmt.Sprintln(e.Args, e.ClientAddr, e.ClientName)
	}
	contains(t, text, "vvv... (773 more bytes) ... (2 more arguments) (shard b)] "+a.LocalAddr().String()+" shop\n",
		abc("[MGET @a @b (shard b)] ")+b.LocalAddr().String(), "[hello (redacted)]")
	dialogue(t, a, `
		SLOWLOG LEN → :3
		SLOWLOG GET 1 → *1 *6 :2 ...
		CONFIG GET slowlog-max-len → *2 $15 slowlog-max-len $1 3
		SLOWLOG RESET → +OK
		SLOWLOG GET → *0`)
}

func TestTheSlowLogKeepsItsLengthOverAllWorkers(t *testing.T) {
	f := start(t, "slowlog: {after: 1us, length: 5}")
	for i := range 12 {
		f.dial().Want(fmt.Sprint("GET k", i), "$-1")
	}
	entries := f.dial().Do("SLOWLOG", "GET", "100")
	n, _ := entries.Items()
	equal(t, "the newest five", fmt.Sprint(n, entries.At(0).At(3).At(1).String(), entries.At(4).At(3).At(1).String()), "5k11k7")
}
