//go:build linux

package e2e

import (
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

const markupKey = `<img src=x onerror=document.title='run'>`

// shopping is traffic with a hot key, a warm one, a few large values and some misses.
func shopping(addr, warm string) func(*testing.T, int) func(int) {
	return func(t *testing.T, id int) func(int) {
		c, random := testenv.Dial(t, addr), rand.New(rand.NewPCG(3, uint64(id)))
		commands := [][]string{{"SET", "catalog:all", strings.Repeat("v", 300<<10)}, {"SET", warm, strings.Repeat("v", 2<<10)}, {"SET", "cart:{42}", "v"}}
		for i := range 9000 {
			commands = append(commands, []string{"SET", fmt.Sprint("user:", i), "v"})
		}
		return func(round int) {
			if round%200 == 1 {
				commands = append(commands, []string{"GET", "catalog:all"})
			}
			for i := range 40 + int(15*math.Sin(float64(round)/400)) {
				commands = append(commands, []string{"GET", append([]string{"cart:{42}", "cart:{42}", warm}, fmt.Sprint("user:", random.IntN(10_000)))[min(i%12, 3)]})
			}
			var wire []byte
			for _, args := range commands {
				wire = resp.AppendCommand(wire, args...)
			}
			for c.Raw(string(wire)); len(commands) > 0; commands = commands[1:] {
				c.Reply()
			}
			time.Sleep(5 * time.Millisecond)
		}
	}
}

func TestThePageShowsTrafficAnOutageAndAMigration(t *testing.T) {
	b, shards := startBrowser(t), startShards(t, 4)
	three, four := addrsOf(shards[:3]), addrsOf(shards)
	n := startNode(t, three, uncoalesced)
	b.resize(1280, 860)
	b.open("http://" + n.admin + "/")
	b.await("#hot", "No key stands out")
	hot := layoutOf(t, three).Shards[layoutOf(t, three).Locate(0, []byte("cart:{42}"))].Name

	during(t, 2, shopping(n.addr, markupKey), func() {
		b.await("#health", "healthy")
		b.await("#ring", "3 / 3", "a: up, 32.9% of keys")
		b.await("#shards", "a ● up "+three[0]+" 32.9%", "c ● busy "+three[2])
		b.await("#hot tbody tr:first-child", "cart:{42} "+hot)
		b.await("#hot", markupKey)
		b.await("#large", "catalog:all GET", "300.0 KiB", markupKey+" GET")
		b.await("#hits strong", "9")
		b.await("#latency strong", " ms")
		b.await("#errors strong:not(.bad)", "0")
		equal(t, "the requests have a line", b.eval("document.querySelector('#requests .line').points.length > 1"), "true")
		b.typeInto("#key", keyC)
		b.await("#location", "on shard c")
		b.await("#shards .found", "c ●")
		b.shoot("traffic")

		n.reload(four, migrateFrom(three, "keys_per_second: 10"))
		b.await("#migration", "keys moved", "left")
		b.await("#ring", "4 / 4")
		b.typeInto("#key", keysThatMove(t, four, 1)[0])
		b.await("#location", "on shard d, moving from ")
		b.shoot("migration")

		shards[3].Kill()
		b.await("#health", "1 shard down")
		b.await("#problem", "Shard d is down: connection refused")
		b.await("#shards tbody tr:first-child", "d ● down")
		b.await("#ring .bad", "d: down")
		b.await("#migration", "Paused: ")
		b.await("#errors strong.bad", "")
		light := b.eval("getComputedStyle(document.body).backgroundColor")
		b.prefer("dark")
		equal(t, "dark differs from light", b.eval("getComputedStyle(document.body).backgroundColor") != light, true)
		b.shoot("outage")

		shards[3].Restart()
		n.reload(four, migrateFrom(three))
		b.await("#migration", "migrate_from can go")
		_, table, _ := runBinary(t, "", "status", "--admin", n.admin)
		contains(t, table, "now: ", "HOT KEY", markupKey, "get catalog:all", four[3])
	})
	equal(t, "images, and a title that a script would have set", b.eval("[document.images.length, document.title]"), "1,ringproxy")
	equal(t, "loaded from elsewhere", b.eval("performance.getEntriesByType('resource').some(r => !r.name.startsWith(origin))"), "false")
	equal(t, "the console", b.complaints(), "")
	n.Kill()
	b.await("#problem", "does not answer")
}

func TestThePagePicksTroubleOutOfAHundredShards(t *testing.T) {
	b, shards := startBrowser(t), startShards(t, 100)
	text := "pools:\n  <i>other</i>: {listen: '127.0.0.1:0', shards: ['" + shards[0].Addr + "']}\n  p:\n    listen: 127.0.0.1:0\n    shards:\n"
	for i, shard := range shards {
		text += fmt.Sprintf("    - {name: cache-%d, addr: %q}\n", i+1, shard.Addr)
	}
	f := startFrom(t, text+"admin: {listen: '127.0.0.1:0'}\n")
	shards[56].Kill()
	b.resize(1280, 860)
	b.open("http://" + f.proxy.AdminAddr().String() + "/#p")
	during(t, 1, shopping(f.addr, "feed:home"), func() {
		b.await("#pools", "<i>other</i> p")
		b.await("#ring", "99 / 100")
		b.await("#ring .bad text", "cache-57")
		b.await("#shards tbody tr:nth-child(1)", "cache-57 ● down")
		b.await("#shards tbody tr:nth-child(3)", "● busy")
		equal(t, "arcs", b.eval("document.querySelectorAll('#ring .share').length"), "100")
		b.shoot("hundred")
		b.resize(390, 1500)
		equal(t, "it fits a phone", b.eval("document.documentElement.scrollWidth <= innerWidth"), "true")
		b.shoot("phone")
	})
	equal(t, "the console", b.complaints(), "")
}

func TestThePageShowsAdviceAndRefusals(t *testing.T) {
	t.Parallel()
	b, f := startBrowser(t), start(t)
	b.resize(1280, 1100)
	b.open("http://" + f.proxy.AdminAddr().String() + "/")
	b.await("#health", "healthy")
	equal(t, "hidden at first", b.eval("[document.querySelector('#advice').hidden, document.querySelector('#refusals').hidden]"), "true,true")
	c := f.dial()
	c.Do("EVAL", "return 1", "2", "<b>:{hello}", "<b>:{foo}"+markupKey)
	play(c, "RENAME hello foo; SAVE")
	b.await("#advice table", `script <b>:* '<b>:{hello}'`, `pin {prefix: "<b>:"}`, "cross_shard: emulate")
	b.await("#advice pre", `- {prefix: "<b>:"}`)
	b.await("#advice ul", "would still spread")
	b.await("#refusals", "RENAME keys on several shards 1", "SAVE not available here 1")
	b.shoot("advice")
	equal(t, "images", b.eval("document.images.length"), "1")
	equal(t, "the console", b.complaints(), "")
}
