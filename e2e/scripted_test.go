package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/tidwall/redcon"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

// Raw replies of a scripted shard can end in these.
const (
	thenClose = "<close>"
	silence   = "<silence>"
)

// scriptedShard is for faults that a real server cannot be made to show. It
// answers a command with the raw bytes that script gives for its words, or as a
// server that knows only PING and ECHO if script gives none.
func scriptedShard(t *testing.T, script func(command string) string) (addr string) {
	addr = testenv.FreeAddr(t)
	server := redcon.NewServer(addr, func(conn redcon.Conn, cmd redcon.Command) {
		var words []string
		for _, arg := range cmd.Args {
			words = append(words, string(arg))
		}
		command := strings.Join(words, " ")
		reply, closing := strings.CutSuffix(script(command), thenClose)
		switch {
		case closing:
			conn.WriteRaw([]byte(reply))
			_ = conn.Close()
		case reply == silence:
		case reply != "":
			conn.WriteRaw([]byte(reply))
		case words[0] == "ECHO":
			conn.WriteBulk(cmd.Args[1])
		case command == "PING":
			conn.WriteString("PONG")
		default:
			conn.WriteError("ERR unknown command")
		}
	}, nil, nil)
	listening := make(chan error, 1)
	go func() { _ = server.ListenServeAndSignal(listening) }()
	testenv.Check(t, <-listening)
	t.Cleanup(func() { _ = server.Close() })
	return addr
}

func replying(replies map[string]string) func(string) string {
	return func(command string) string { return replies[command] }
}

func TestABrokenReplyFailsItsLinkAndNothingElse(t *testing.T) {
	for name, reply := range map[string]string{
		"cut short": "$10\r\nabc" + thenClose,
		"garbage":   "HTTP/1.1 400 Bad Request\r\n",
		"too long":  "$1\r\nabc\r\n",
	} {
		t.Run(name, func(t *testing.T) {
			addr := scriptedShard(t, replying(map[string]string{"GET bad": reply, "GET good": "$2\r\nok\r\n"}))
			c := startAt(t, []string{addr}).dial()
			c.Send("GET good", "GET bad", "PING")
			c.Expect("$2 ok", "-SHARDLOST no reply from shard 'a' ...", "+PONG")
			c.Want("GET good", "$2 ok")
		})
	}
}

func TestASurplusReplyIsNeverGivenToAnotherRequest(t *testing.T) {
	addr := scriptedShard(t, replying(map[string]string{
		"GET twice": "+first\r\n+second\r\n", "GET push": ">1\r\n+news\r\n+answer\r\n", "GET k": "+k\r\n",
	}))
	c := startAt(t, []string{addr}).dial()
	c.Want("GET twice", "+first")
	c.Want("GET k", "+k")
	c.Want("GET push", "+answer")
}

func TestRepliesThatCannotBeMergedAreErrors(t *testing.T) {
	odd := scriptedShard(t, replying(map[string]string{
		"MGET " + keyB: "*2\r\n:1\r\n:2\r\n", "DEL " + keyB: "+OK\r\n", "KEYS *": ":1\r\n", "MSET " + keyB + " 2": "+QUEUED\r\n",
	}))
	c := startAt(t, []string{testenv.StartRedis(t).Addr, odd, testenv.StartRedis(t).Addr}).dial()
	for _, command := range []string{"MGET " + keyA + " " + keyB, "DEL " + keyA + " " + keyB, "KEYS *", "MSET " + keyA + " 1 " + keyB + " 2"} {
		c.Want(command, "-SHARDLOST shard 'b' gave a reply of the wrong shape...")
	}
}

func TestAScanCursorMayUseAllItsBits(t *testing.T) {
	addr := scriptedShard(t, replying(map[string]string{
		"SCAN 0": "*2\r\n$10\r\n1073741823\r\n*0\r\n", "SCAN 1073741823": "*2\r\n$20\r\n18446744073709551615\r\n*0\r\n",
		"SCAN 18446744073709551615": "*2\r\n$1\r\n7\r\n*1\r\n$1\r\nk\r\n",
	}))
	c := startAt(t, []string{addr, scriptedShard(t, replying(nil))}).dial()
	cursor, _ := c.Do("SCAN", "0").At(0).Int()
	equal(t, "the cursor's top bits", cursor>>21, 1<<30-1)
	cursor, _ = c.Do("SCAN", fmt.Sprint(cursor)).At(0).Int()
	equal(t, "a double holds the cursor", cursor > 0 && cursor < 1<<53, true)
	equal(t, "the next page", c.Do("SCAN", fmt.Sprint(cursor)).At(1).At(0).String(), "k")
	cursor, _ = c.Do("SCAN", fmt.Sprint(cursor^1<<40)).At(0).Int()
	equal(t, "the cursor after a ticket that it does not have", cursor>>21, 1<<30-1)
}

// The scripted shards describe ZINTERCARD and friends as a real server does, under
// names that the built-in table lacks.
func TestCommandsThatShardsReportAreRoutedByTheirKeySpecs(t *testing.T) {
	described := testenv.Dial(t, testenv.StartRedis(t).Addr).Do("COMMAND", "INFO", "zintercard", "object", "sort", "time", "zscore")
	renamed := strings.NewReplacer("zintercard", "mod.interc", "object", "mod.ob", "sort\r", "m.so\r", "time\r", "m.ti\r",
		"zscore\r\n:3", "zscore\r\n:-3").Replace(string(described))
	var addrs []string
	for _, name := range []string{"a", "b", "c"} {
		addrs = append(addrs, scriptedShard(t, func(command string) string {
			switch {
			case command == "COMMAND COUNT":
				return ":5\r\n"
			case command == "COMMAND":
				return renamed
			case strings.HasPrefix(command, "MOD.") || strings.HasPrefix(command, "ZSCORE"):
				return "+" + name + "\r\n"
			}
			return ""
		}))
	}
	f := startAt(t, addrs)
	c := f.dial()
	c.Want("MOD.INTERC 2 "+keyB+" {"+keyB+"}x "+keyC, "+b")
	c.Want("MOD.INTERC 2 "+keyB+" "+keyC, "-CROSSSHARD ...")
	c.Want("MOD.INTERC 5 "+keyB, "-ERR 'mod.interc' is not available through ringproxy: its keys are not where...")
	c.Want("MOD.OB ENCODING "+keyC, "+c")
	c.Want("M.SO "+keyC, "-ERR 'm.so' is not available through ringproxy: the shards do not say...")
	c.Want("M.TI", "-ERR 'm.ti' is not available through ringproxy: it names no key...")
	c.Want("ZSCORE "+keyB+" member NEWOPTION", "+b")
	equal(t, "requests", f.metric("requests_total", `command="mod.interc"`), 3)
}

// Debian's Redis is patched against this, so it takes a scripted shard.
func TestAScriptErrorWithLineEndsShiftsNoReply(t *testing.T) {
	addr := scriptedShard(t, replying(map[string]string{
		"EVAL crlf 1 k": "-ERR x\r\n+y\r\n", "EVAL lf 1 k": "-ERR x\ny\r\n", "GET b": "+b\r\n", "GET c": "+c\r\n",
	}))
	c := startAt(t, []string{addr}).dial()
	c.Send("EVAL lf 1 k", "GET b", "EVAL crlf 1 k", "GET b", "GET c")
	c.Expect("-ERR x\ny", "+b", "-ERR x", "-SHARDLOST ...", "-SHARDLOST ...")
	c.Want("GET c", "+c")
}
