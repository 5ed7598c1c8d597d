package redis

import (
	"bytes"
	"math"
	"strconv"
	"time"

	"github.com/ringproxy/ringproxy/internal/abilities"
	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/resp"
)

var (
	replyPong  = []byte("+PONG\r\n")
	replyReset = []byte("+RESET\r\n")
	replyRole  = []byte("*3\r\n$6\r\nmaster\r\n:0\r\n*0\r\n")
)

func (r *request) ping() {
	switch {
	case len(r.args) > 2:
		r.rejectArity()
	case r.onlySubscribes():
		r.reply(resp.AppendCommand(r.sender.Buffer(), []byte("pong"), bytes.Join(r.args[1:], nil)))
	case len(r.args) == 2:
		r.echo()
	default:
		r.call.Finish(replyPong)
	}
}

func (r *request) echo() { r.reply(resp.AppendBulk(r.sender.Buffer(), r.args[1])) }

func (r *request) role() { r.call.Finish(replyRole) }

func (r *request) time() {
	now := time.Now()
	r.reply(resp.AppendCommand(r.sender.Buffer(), strconv.FormatInt(now.Unix(), 10), strconv.Itoa(now.Nanosecond()/1000)))
}

func (r *request) quit() {
	r.markLeaving()
	r.ok()
	r.client.Quit()
}

func (s *session) parseDB(arg []byte) (db int, problem string) {
	switch n, ok := resp.ParseInt(arg); {
	case !ok:
		return 0, errNotInteger
	case n < math.MinInt32 || n > math.MaxInt32:
		return 0, "ERR value is out of range, value must between -2147483648 and 2147483647"
	case n > 0 && s.client.Layout.SlotMaps() != nil:
		return 0, "ERR DB index is out of range; a Redis Cluster has only database 0"
	case n < 0 || n >= int64(s.w.server.Databases):
		return 0, "ERR DB index is out of range"
	default:
		return int(n), ""
	}
}

// dbNamed returns the database that an argument names, or another if Redis would reject it.
func (s *session) dbNamed(arg []byte, otherwise int) int {
	if db, problem := s.parseDB(arg); problem == "" {
		return db
	}
	return otherwise
}

func (r *request) selectDB() {
	db, problem := r.parseDB(r.args[1])
	if problem != "" {
		r.reject(problem)
		return
	}
	// Links start in database 0, and need no SELECT for it.
	if refusal := r.sender.Refusal(r.sender.ShardsOf(db), abilities.Select); refusal != "" && db != 0 {
		r.passRefusal(refusal)
		return
	}
	r.sender.SetMode(db, r.sender.Version())
	r.ok()
}

func (r *request) reset() {
	r.dropState()
	if !r.client.Untrusted { // or it could put its deadline off for ever
		r.logOut()
	}
	r.sender.SetMode(r.client.Layout.Config.DB, resp.V2)
	r.sender.SetNoTouch(false)
	r.call.Quiet = r.call.Quiet && r.replies != repliesOff // a skipped reply stays skipped
	r.client.Name, r.replies = "", repliesOn
	r.call.Finish(replyReset)
}

func (r *request) hello() {
	version := r.sender.Version()
	if len(r.args) > 1 {
		n, ok := resp.ParseInt(r.args[1])
		if !ok {
			r.reject("ERR Protocol version is not an integer or out of range")
			return
		}
		if n != 2 && n != 3 {
			r.reject("NOPROTO unsupported protocol version")
			return
		}
		if refusal := r.sender.Refusal(r.sender.AllShards(), abilities.Hello); n == 3 && refusal != "" {
			r.passRefusal(refusal)
			return
		}
		if version = resp.Version(n); !r.helloOptions(r.args[2:]) {
			return
		}
	}
	if r.client.Untrusted {
		shardlink.Fail(r.call, metrics.Denied, "NOAUTH HELLO must be called with the client already authenticated, otherwise the "+
			"HELLO AUTH <user> <pass> option can be used to authenticate the client and select the RESP protocol version at the same time")
		return
	}
	r.sender.SetMode(r.sender.DB(), version)

	out := version.AppendMap(r.sender.Buffer(), 7)
	key := func(name string) []byte { return resp.AppendBulk(out, name) }
	out = resp.AppendBulk(key("server"), "redis")
	out = resp.AppendBulk(key("version"), r.w.server.Version.Numbers())
	out = resp.AppendInt(key("proto"), int64(version))
	out = resp.AppendInt(key("id"), r.client.ID)
	out = resp.AppendBulk(key("mode"), "standalone")
	out = resp.AppendBulk(key("role"), "master")
	r.reply(resp.AppendArray(key("modules"), 0))
}

func (r *request) helloOptions(options [][]byte) (ok bool) {
	for ok = true; ok && len(options) > 0; {
		switch {
		case resp.Is(options[0], "auth") && len(options) >= 3:
			ok, options = r.login(options[1], options[2]), options[3:]
		case resp.Is(options[0], "setname") && len(options) >= 2:
			ok, options = r.setLabel(&r.client.Name, options[1], "Client names"), options[2:]
		default:
			r.reject("ERR Syntax error in HELLO option " + resp.Quote(options[0], maxQuoted))
			return false
		}
	}
	return ok
}

func (r *request) rejectCluster() { r.reject("ERR This instance has cluster support disabled") }
