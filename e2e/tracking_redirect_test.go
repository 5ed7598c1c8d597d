//go:build unix

package e2e

import (
	"regexp"
	"strconv"
	"testing"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

const redirected = "*3 $7 message $20 __redis__:invalidate "

func redirectedKey(key string) string {
	return redirected + "*1 $" + strconv.Itoa(len(key)) + " " + key
}

// dialRedirecting returns a RESP2 client that tracks, and the subscriber that gets its invalidations.
func (f *fixture) dialRedirecting(options string) (c, target *testenv.Conn, id string) {
	c, target = f.dial(), f.dial()
	id = target.Do("CLIENT", "ID").String()
	target.Want("SUBSCRIBE __redis__:invalidate", "*3 $9 subscribe ...")
	c.Want("CLIENT TRACKING ON REDIRECT "+id+options, "+OK")
	return c, target, id
}

func TestInvalidationsAreRedirectedToARESP2Subscriber(t *testing.T) {
	f := start(t)
	c, target, id := f.dialRedirecting(" NOLOOP")
	writer := f.dial()
	dialogue(t, c, "MGET @a @b @c → *3 $-1 $-1 $-1\nCLIENT GETREDIR → :"+id+"\nSET @c own → +OK\nHGETALL none → *0")
	for _, key := range []string{keyB, keyA} {
		writer.Want("SET "+key+" 1", "+OK")
		target.Expect(redirectedKey(key))
	}
	f.direct(0).Want("FLUSHALL", "+OK")
	target.Expect(redirected + "$-1")
	dialogue(t, c, `
		CLIENT TRACKING ON REDIRECT x → -ERR value is not an integer or out of range
		CLIENT TRACKING ON REDIRECT 1 REDIRECT 2 → -ERR A client can only redirect to a single other client
		CLIENT TRACKING ON REDIRECT → -ERR syntax error
		CLIENT TRACKING OFF → +OK`)
	testenv.Check(t, target.Close())
	f.awaitMetric(0, "shard_leases")
}

func TestARedirectingClientIsToldOfALostLinkAndTracksAgain(t *testing.T) {
	for _, options := range []string{"", " BCAST PREFIX f"} {
		for _, lost := range []string{"id", "redir"} {
			f := start(t)
			c, target, _ := f.dialRedirecting(options)
			dialogue(t, c, "GET @b → $-1")
			direct := f.direct(1)
			direct.Want("CLIENT KILL ID "+idOf(direct, lost), ":1")
			target.Expect(redirected + "$-1")
			dialogue(t, c, "GET @b → $-1\nBLPOP {@b}q 0")
			if options != "" {
				target.Expect(redirected + "$-1") // for what was written while no link was there
			}
			f.awaitMetric(1, "blocked_clients")
			direct.Want("SET "+keyB+" 1", "+OK")
			target.Expect(redirectedKey(keyB))
		}
	}
}

// idOf returns a field of the line that a server has for the one client that tracks.
func idOf(server *testenv.Conn, field string) string {
	line := regexp.MustCompile(`(?m)^.* flags=t.*$`).FindString(server.Do("CLIENT", "LIST").String())
	return regexp.MustCompile(`\b` + field + `=(\d+)`).FindStringSubmatch(line)[1]
}

func TestAClientLearnsThatItsTargetHasGone(t *testing.T) {
	f := start(t)
	c, target, writer := f.dial(), f.dial(), f.dial()
	id := target.Do("CLIENT", "ID").String()
	target.Want("HELLO 3", "%7 ...")
	dialogue(t, c, "HELLO 3 → %7 ...\nCLIENT TRACKING ON REDIRECT "+id+" → +OK\nMGET @a @b → *2 _ _")
	dialogue(t, writer, "SET @a 1 → +OK")
	target.Expect(invalidation(keyA))
	target.Want("QUIT", "+OK")
	dialogue(t, writer, "CLIENT TRACKING ON REDIRECT "+id+" → -ERR The client ID ...\nSET @b 1 → +OK")
	c.Expect(">2 $21 tracking-redir-broken :" + id)
	contains(t, string(c.Do("CLIENT", "TRACKINGINFO")), "broken_redirect")
	dialogue(t, c, "CLIENT TRACKING ON → +OK\nGET @c → _")
	dialogue(t, writer, "SET @c 1 → +OK")
	c.Expect(invalidation(keyC))
}

func TestAShardsIdleTimeoutSparesTheListener(t *testing.T) {
	t.Parallel()
	c, _, _ := startOn(t, startShards(t, 1, "--timeout", "2")).dialRedirecting("")
	c.Want("BLPOP q 3.5", "*-1")
}
