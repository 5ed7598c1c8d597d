package e2e

import (
	"net/http"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/testenv"
)

const users = "users: [{password: s3cr3t}, {name: reader, password: s3cr3t2, read_only: true}]"

func TestLoginIsAnsweredAsRedisAnswersIt(t *testing.T) {
	f := start(t, users)
	reference := testenv.StartRedis(t, "--requirepass", "s3cr3t", "--user", "reader", "on", ">s3cr3t2", "~*", "+@read", "+acl|whoami")
	for _, input := range []string{
		"GET k\nPING\nNOPE\nGET\nMULTI\nEXEC\nHELLO 3\nHELLO 2 SETNAME x\nRESET\nSELECT 1\nSUBSCRIBE c\nQUIT\n",
		"AUTH wrong\nAUTH nobody s3cr3t\nAUTH reader s3cr3t\nAUTH '' ''\nAUTH nobody ''\nHELLO 3 AUTH default wrong\nGET k\n",
		"AUTH s3cr3t\nGET k\nAUTH wrong\nACL WHOAMI\nRESET\nGET k\n",
		"AUTH reader s3cr3t2\nACL WHOAMI\nGET k\nSET k v\nAUTH default s3cr3t\nDEL k\n",
		"*11\r\n", "*1\r\n$16385\r\n", "AUTH s3cr3t\n*11\r\n$16385\r\n",
	} {
		if got, want := converse(t, f.addr, input), converse(t, reference.Addr, input); got != want {
			t.Errorf("%q:\n got %q\nwant %q", input, got, want)
		}
	}
	dialogue(t, f.dial(), "HELLO 3 AUTH reader s3cr3t2 → %7 ...\nGET k → _")
	if strings.Contains(f.logs.String(), "s3cr3t") {
		t.Error("a password is in the log")
	}
}

func TestAReadOnlyUserChangesNothing(t *testing.T) {
	f := start(t, users, emulate, "allow: [config set]")
	c := f.dial()
	dialogue(t, c, `
		AUTH reader s3cr3t2 → +OK
		MGET @a @b → *2 $-1 $-1
		SUNION @a @b → *0
		SCAN 0 → *2 ...
		INFO cluster → $...
		EVAL_RO return(1) 1 @a → :1
		EVAL_RO return(redis.call('del',KEYS[1])) 1 @a → -ERR Write commands are not allowed ...
		MULTI → +OK
		DEL @a → -NOPERM ...
		EXEC → -EXECABORT ...`)
	for _, command := range []string{
		"SET k v", "GETDEL k", "BLPOP k 1", "SORT k", "FLUSHALL", "EVAL return(1) 0", "FCALL f 0", "PUBLISH c m", "SPUBLISH c m",
		"SCRIPT FLUSH", "SCRIPT KILL", "FUNCTION FLUSH", "CLIENT KILL TYPE normal", "CLIENT UNBLOCK 1", "SLOWLOG RESET", "CONFIG SET hz 1",
	} {
		c.Want(command, "-NOPERM ...")
	}
	c.Want("SUBSCRIBE c", "*3 ...")
}

func TestAReadOnlyUserGetsNoSettingThatAllowHasOpened(t *testing.T) {
	c := start(t, users, "allow: [config get]").dial()
	dialogue(t, c, `
		AUTH s3cr3t → +OK
		CONFIG GET dbfilename → *2 $10 dbfilename ...
		AUTH reader s3cr3t2 → +OK
		CONFIG GET dir → -NOPERM ...
		CONFIG GET db* → -NOPERM ...
		CONFIG GET d* → *2 $9 databases $2 16`)
}

// docs/security.md gives this limit, and this remedy.
func TestOnlyTheShardsACLBoundsWhatAReadOnlyUsersScriptCalls(t *testing.T) {
	f := start(t, users)
	c := f.dial()
	const reset = "EVAL_RO return(redis.call('slowlog','reset')) 1 @a → "
	dialogue(t, c, "AUTH reader s3cr3t2 → +OK\n"+reset+"+OK")
	f.direct(0).Want("ACL SETUSER default -@admin", "+OK")
	dialogue(t, c, reset+"-...")
}

func TestAPasswordCanBeRotated(t *testing.T) {
	f := start(t, "users: [{password: old}]")
	early := f.dial()
	dialogue(t, early, "AUTH new → -WRONGPASS ...\nAUTH old → +OK")
	f.reload(addrsOf(f.shards), "users: [{passwords: [old, new]}]")
	dialogue(t, f.dial(), "AUTH new → +OK\nAUTH old → +OK\nHELLO 2 AUTH default new → *14 ...\nAUTH oldnew → -WRONGPASS ...")
	f.reload(addrsOf(f.shards), "users: [{passwords: [new]}]")
	dialogue(t, f.dial(), "AUTH old → -WRONGPASS ...\nAUTH new → +OK")
	early.Want("GET k", "$-1")
}

func TestAClientMustLogInSoon(t *testing.T) {
	f := start(t, users, "limits: {login_timeout: 1s}")
	prompt, slow := f.dial(), f.dial()
	prompt.Want("AUTH s3cr3t", "+OK")
	slow.Want("RESET", "+RESET")
	slow.ExpectClosed()
	prompt.Want("PING", "+PONG")
	equal(t, "drops", f.metric("clients_dropped_total", `reason="login_timeout"`), 1)
}

func TestAnHTTPRequestRunsNothing(t *testing.T) {
	f := start(t)
	c := f.dial()
	c.Want("SET / kept", "+OK")
	for _, head := range []string{"POST / HTTP/1.1", "DEL / HTTP/1.0", "PUT /x HTTP/1.1\r\nHost: x", "PRI * HTTP/2.0", "PING\r\nHost: x"} {
		converse(t, f.addr, head+"\r\n\r\nFLUSHALL\r\n")
	}
	dialogue(t, c, "GET / → $4 kept\nSET version HTTP/1.1 → +OK")
	equal(t, "drops", f.metric("clients_dropped_total", `reason="http"`), 5)
}

func TestTheAdminPortOnlyReads(t *testing.T) {
	f := start(t)
	req, err := http.NewRequestWithContext(t.Context(), http.MethodPost, "http://"+f.proxy.AdminAddr().String()+"/metrics", nil)
	testenv.Check(t, err)
	req.Close = true
	res, err := http.DefaultClient.Do(req)
	testenv.Check(t, err)
	defer res.Body.Close()
	equal(t, "POST", res.StatusCode, http.StatusMethodNotAllowed)

	status := func(path string) int { code, _ := f.get(path); return code }
	equal(t, "profiling by default", status("/debug/pprof/heap"), http.StatusNotFound)
	testenv.Check(t, f.reloadFrom(strings.Replace(configText(addrsOf(f.shards)), "admin: {", "admin: {profiling: true, ", 1)))
	equal(t, "profiling when on", status("/debug/pprof/heap"), http.StatusOK)
	equal(t, "the command line", status("/debug/pprof/cmdline"), http.StatusNotFound)
}
