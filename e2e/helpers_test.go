package e2e

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

// inParallel runs n subtests at once, and waits for them.
func inParallel(t *testing.T, n int, test func(t *testing.T, id int)) {
	var running sync.WaitGroup
	for id := range n {
		running.Go(func() { t.Run(strconv.Itoa(id), func(t *testing.T) { test(t, id) }) })
	}
	running.Wait()
}

// during runs n clients' rounds again and again until event has returned.
func during(t *testing.T, n int, client func(t *testing.T, id int) (round func(int)), event func()) {
	var stop atomic.Bool
	var started, running sync.WaitGroup
	started.Add(n)
	running.Go(func() {
		inParallel(t, n, func(t *testing.T, id int) {
			ready := sync.OnceFunc(started.Done)
			defer ready()
			round := client(t, id)
			for i := 0; !stop.Load(); i++ {
				round(i)
				ready()
			}
		})
	})
	defer running.Wait()
	defer stop.Store(true)
	started.Wait()
	event()
}

func httpGet(t testing.TB, url string) (status int, body string) {
	t.Helper()
	req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil)
	testenv.Check(t, err)
	req.Close = true
	req.Header.Set("Accept-Encoding", "identity") // tests scrape often, and need no compression
	res, err := http.DefaultClient.Do(req)
	testenv.Check(t, err)
	defer res.Body.Close()
	text, err := io.ReadAll(res.Body)
	testenv.Check(t, err)
	return res.StatusCode, string(text)
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %.500v, want %.500v", what, fmt.Sprint(got), fmt.Sprint(want))
	}
}

func contains(t testing.TB, text string, wants ...string) {
	t.Helper()
	for _, want := range wants {
		if !strings.Contains(text, want) {
			t.Fatalf("no %q in:\n%.3000s", want, text)
		}
	}
}

// A dialogue is lines of "command → reply", with @a, @b and @c for those shards' keys.
// The commands are sent in one piece, before any reply is read.
func dialogue(t testing.TB, c *testenv.Conn, text string) {
	t.Helper()
	var commands, replies []string
	for line := range strings.Lines(strings.TrimSpace(abc(text))) {
		command, reply, _ := strings.Cut(line, "→")
		if command = strings.TrimSpace(command); command != "" {
			commands = append(commands, command)
		}
		if reply = strings.TrimSpace(reply); reply != "" {
			replies = append(replies, reply)
		}
	}
	if commands != nil {
		c.Send(commands...)
	}
	c.Expect(replies...)
}

func awaitReply(t *testing.T, c *testenv.Conn, command, want string) {
	t.Helper()
	testenv.Eventually(t, command+" gives "+want, func() bool {
		return strings.HasPrefix(testenv.Flat(c.Do(strings.Fields(command)...)), want)
	})
}

func readFile(t testing.TB, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	testenv.Check(t, err)
	return string(text)
}

// abc writes the keys of shards a, b and c for @a, @b and @c.
var abc = strings.NewReplacer("@a", keyA, "@b", keyB, "@c", keyC).Replace
