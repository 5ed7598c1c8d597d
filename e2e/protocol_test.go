package e2e

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

// converse sends input, ends it, and returns all that comes back.
func converse(t *testing.T, addr, input string) string {
	c := testenv.Dial(t, addr)
	c.Raw(input)
	_ = c.CloseWrite() // the server may have closed already
	testenv.Check(t, c.SetReadDeadline(time.Now().Add(testenv.Patience)))
	output, _ := io.ReadAll(c.Conn) // a reset can follow a protocol error
	return string(output)
}

func TestOddInputIsAnsweredAsRedisAnswersIt(t *testing.T) {
	f, reference := start(t), testenv.StartRedis(t)
	long := strings.Repeat("1", resp.MaxLine+1)
	for _, input := range []string{
		"\r\n\n*0\r\n*-1\r\nPING\r\n", "ping\nECHO a\n", "  set  k\t'a b'  \r\nget \"\\x6b\"\r\n",
		`ECHO "\x4g\t\b\a\"\\"` + "\n", `ECHO 'a\'b\n'` + "\n", "ECHO a\"b c\"\n", "ECHO \va\vb\f\n", "ECHO ''\n",
		"ECHO \"a\n", "ECHO 'a'b\nPING\n", "ECHO \"a\\\n", "PING\x00\r\nPING\r\n",
		"*3\r_$3\r_SET__$1\r_k__$1\r_v__GET k\n", "*1\r\n$4\r\nPING\r\n*x\r\nPING\r\n", "*+1\r\n", "*2147483648\r\n",
		"*1\r\n+PING\r\n", "*1\r\n\r\n", "*1\r\n\xff1\r\n", "*1\r\n$-1\r\n", "*1\r\n$536870913\r\n", "*1\r\n$4 \r\n", "*1\r\n$\x004\r\n",
		"*1\r\n$0\r\n\r\n", "*2\r\n$3\r\nGET\r\n$5\r\nab", long, "*" + long, "*1\r\n$" + long,
		"NOPE\n", "NOPE a \"b\\r\\nc\" \"d\\x00e\"\n", "NOPE " + long[:100] + " " + long[:100] + " z\n", long[:200] + "\n",
		"\"get\\x00\" k\n", "\"get|x\" k\n", "object|encoding k\n", "OBJECT\n", "OBJECT nope\n", "OBJECT encoding\n", "GET\n", "GET a b\n",
		"PING a b\n", "QUIT\nPING\n", "MSET a 1 b\n", "SELECT 16\nSELECT -1\nSELECT x\nSELECT 99999999999\nSELECT 01\n",
		"HELLO 4\nHELLO x\nHELLO 3 AUTH a\nHELLO 3 AUTH a b\nHELLO 3 SETNAME 'a b'\nGET none\n",
		"AUTH a\nAUTH default a\nAUTH a b\nAUTH a b c\nACL WHOAMI\nROLE\n", "CLUSTER SLOTS\nCLUSTER INFO\nREADONLY\nSENTINEL masters\n",
		"CLIENT GETNAME\nCLIENT SETNAME a\nCLIENT GETNAME\nCLIENT SETNAME '\xc3\xa9'\nRESET\nCLIENT GETNAME\nCLIENT MAINT_NOTIFICATIONS on\n",
		"CLIENT REPLY SKIP\nINCR n\nINCR n\nCLIENT REPLY OFF\nINCR n\nNOPE\nCLIENT REPLY SKIP\nCLIENT REPLY ON\nCLIENT REPLY x\nGETDEL n\n",
		"CLIENT REPLY SKIP\nRESET\nECHO a\nCLIENT REPLY SKIP\n\nECHO b\nCLIENT REPLY OFF\nRESET\n",
		"CLIENT KILL 1.2.3.4:5\nCLIENT KILL ID 0\nCLIENT KILL TYPE x\nCLIENT KILL USER x\nCLIENT KILL a b c\nCLIENT LIST x\nCLIENT LIST ID x\n",
		"SLOWLOG GET x\nSLOWLOG GET -2\nSLOWLOG get 1 2\nSLOWLOG LEN 1\nSLOWLOG\nSLOWLOG RESET\nSLOWLOG GET 0\n",
		"SCAN x\nSCAN 0 COUNT 0\nSCAN 0 NOPE\nFLUSHDB nope\nINFO nope\nCONFIG GET nope\nCONFIG GET databases\n",
		"EVAL 'return {1,{2},{ok=\"fine\"},{err=\"bad\"},{},false}' 1 k\nEVAL x 2 k\nEVAL x -1\nZUNIONSTORE d x a\nXREAD STREAMS a b c\n",
		"POST / HTTP/1.1\r\nHost: x\r\n\r\nSET posted 1\r\n", "EXISTS posted\n",
	} {
		if got, want := converse(t, f.addr, input), converse(t, reference.Addr, input); got != want {
			t.Errorf("%.100q:\n got %.400q\nwant %.400q", input, got, want)
		}
	}
}

func TestADeepPipelineWrittenBeforeAnyReadCompletes(t *testing.T) {
	const depth = 100_000
	c := start(t).dial()
	var wire []byte
	for i := range depth {
		key := "k" + strconv.Itoa(i%1000)
		wire = resp.AppendCommand(resp.AppendCommand(wire, "SET", key, strconv.Itoa(i)), "GETDEL", key)
	}
	c.Raw(string(wire))
	for i := range depth {
		c.Expect("+OK")
		equal(t, "value", c.Reply().String(), strconv.Itoa(i))
	}
	c.Want("DBSIZE", ":0")
}

func TestRequestsRunThoughTheClientHasLeft(t *testing.T) {
	f := start(t)
	c := f.dial()
	c.Raw(strings.Repeat("INCR n\n", 2000))
	testenv.Check(t, c.Close())
	c = f.dial()
	testenv.Eventually(t, "all have run", func() bool { return c.Do("GET", "n").String() == "2000" })
	f.awaitMetric(1, "client_connections")
}

func TestConcurrentClientsGetTheirOwnReplies(t *testing.T) {
	f := start(t)
	inParallel(t, 20, func(t *testing.T, id int) {
		c := testenv.Dial(t, f.addr)
		c.Do("HELLO", strconv.Itoa(2+id%2))
		c.Do("SELECT", strconv.Itoa(id%3))
		for round := range 100 {
			v := fmt.Sprintf("%03d.%03d", id, round)
			c.Send("MSET a"+v+" a"+v+" b"+v+" b"+v, "ECHO "+v, "GET b"+v, "MGET b"+v+" a"+v)
			c.Expect("+OK", "$7 "+v, "$8 b"+v, "*2 $8 b"+v+" $8 a"+v)
		}
	})
}

func TestBinaryKeysAndLargeValuesPassWhole(t *testing.T) {
	c := start(t).dial()
	key := "\x00\r\n\xff{ }"
	for _, size := range []int{0, 4095, 65536, 20 << 20} {
		value := bytes.Repeat([]byte("\r\n\x00$*\xfe7"), size/7+1)[:size]
		equal(t, "SET", c.Do("MSET", key, string(value), keyA, "1", keyB, "2").String(), "OK")
		if !bytes.Equal(c.Do("GET", key).Text(), value) || !bytes.Equal(c.Do("MGET", keyA, key, keyB).At(1).Text(), value) {
			t.Fatalf("a value of %d bytes came back changed", size)
		}
	}
}

func TestAnArgumentTooLongForAShardNeverReachesItsSharedLink(t *testing.T) {
	f := startOn(t, startShards(t, 1, "--proto-max-bulk-len", "1mb"), "/workers: 1")
	bystander, sender := f.dial(), f.dial()
	bystander.Want("SET k v", "+OK")
	sender.Raw("*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$1048577\r\n")
	sender.Expect("-ERR Protocol error: invalid bulk length")
	sender.ExpectClosed()
	bystander.Want("GET k", "$1 v")
	equal(t, "dials", f.metric("shard_dials_total"), 1)
}

func TestSeveralPoolsAndUnixSockets(t *testing.T) {
	dir := t.TempDir()
	shardSocket, listenSocket := filepath.Join(dir, "s"), filepath.Join(dir, "p")
	first, second := testenv.StartRedis(t), testenv.StartRedis(t, "--unixsocket", shardSocket)

	stale, err := net.ListenUnix("unix", &net.UnixAddr{Name: listenSocket})
	testenv.Check(t, err)
	stale.SetUnlinkOnClose(false)
	testenv.Check(t, stale.Close())

	f := startFrom(t, configText([]string{first.Addr})+fmt.Sprintf("  q: {listen: %q, shards: [%q]}\n", listenSocket, shardSocket))
	p, q := f.dial(), testenv.Dial(t, listenSocket)
	p.Want("SET k p", "+OK")
	q.Want("SET k q", "+OK")
	p.Want("GET k", "$1 p")
	testenv.Dial(t, second.Addr).Want("GET k", "$1 q")
	contains(t, q.Do("CLIENT", "INFO").String(), "addr="+listenSocket+":0 ")
}
