package e2e

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

// isRestless says that the proxy has been built with testdata/restless.json, by make test-restless.
func isRestless() bool { return os.Getenv("TEST_RESTLESS") != "" }

func needHandovers(t *testing.T) {
	if goroutinesPerLink() > 0 {
		t.Skip("only the native drivers hand clients over")
	}
}

func TestAClientKeepsItsStateAndOrderAsItChangesWorker(t *testing.T) {
	needHandovers(t)
	if !isRestless() {
		t.Skip("make test-restless runs it")
	}
	f := start(t, "/workers: 3")
	const clients = 6
	during(t, clients, func(t *testing.T, id int) func(int) {
		c := testenv.Dial(t, f.addr)
		dialogue(t, c, fmt.Sprintf("HELLO 3 SETNAME c%d → %%...\nSELECT %[1]d → +OK", id))
		return func(i int) {
			// Each piece is a read of its own, so handovers fall inside requests and transactions.
			wire := fmt.Sprintf("MULTI\r\n%sEXEC\r\nWATCH n\r\nUNWATCH\r\nGET none\r\n", resp.Command("INCR", "n"))
			for piece := range slices.Chunk([]byte(wire), 5+i%40) {
				c.Raw(string(piece))
				time.Sleep(100 * time.Microsecond)
			}
			c.Expect("+OK", "+QUEUED", fmt.Sprint("*1 :", i+1), "+OK", "+OK", "_")
		}
	}, func() {
		c := f.dial()
		for i := 0; i < 200 || f.metric("client_handovers_total") < 60 && !t.Failed(); i++ {
			equal(t, "clients listed", strings.Count(c.Do("CLIENT", "LIST").String(), "\n"), clients+1)
			if time.Sleep(5 * time.Millisecond); i%50 == 0 {
				equal(t, "clients counted", f.metric("client_connections"), clients+1)
			}
		}
	})
}

func TestClientsGatherWithTheDefaultNumberOfWorkersUnlessTheyTrack(t *testing.T) {
	needHandovers(t)
	for workers, want := range map[string][2]int{"0": {1, 1}, "2": {2, 0}} {
		addr, admin := testenv.FreeAddr(t), testenv.FreeAddr(t)
		file := writeFile(t, configText(addrsOf(startShards(t, 1)), "/workers: "+workers, "listen: "+addr))
		startBinary(t, ringproxy(t, "GOMAXPROCS=2", "-c", file, "--admin", admin), admin)
		shows := func(format string, n int) {
			_, scraped := httpGet(t, "http://"+admin+"/metrics")
			contains(t, scraped, fmt.Sprintf(format, n))
		}
		time.Sleep(time.Second) // so that the start does not count as load
		a, b := testenv.Dial(t, addr), testenv.Dial(t, addr)
		a.Want("GET k", "$-1")
		b.Want("GET k", "$-1")
		shows("shard_links{pool=\"p\",shard=\"a\"} %d\n", want[0])
		// As rueidis does it, so that a reply is unsent when the client first tries to leave.
		dialogue(t, a, "HELLO 3 → %...\nCLIENT TRACKING ON → +OK\nGET k → _")
		b.Want("SET k v", "+OK")
		a.Expect(">2 $10 invalidate ...")
		shows("client_handovers_total{pool=\"p\"} %d\n", want[1])
	}
}
