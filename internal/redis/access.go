package redis

import (
	"bytes"
	"crypto/sha256"
	"crypto/subtle"
	"slices"
	"strings"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/keyspec"
	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/resp"
)

const (
	defaultUser  = "default"
	errWrongPass = "WRONGPASS invalid username-password pair or user is disabled."
	errNoAuth    = "NOAUTH Authentication required."
)

// beforeLogin lists what a client may send while it is untrusted.
var beforeLogin = []string{"auth", "hello", "quit", "reset"}

// alsoHarmless lists what a read-only user may run beside the commands that a server
// flags readonly and those about the client's own connection.
var alsoHarmless = []string{
	"info", "lastsave", "wait", "config|get", "eval_ro", "evalsha_ro", "fcall_ro", "script|load", "script|exists", "function|stats",
}

func (c *command) isHarmless() bool {
	switch {
	case c.Flags&keyspec.Write != 0 || c.allowed || slices.Contains([]string{"client|kill", "client|unblock", "slowlog|reset"}, c.Name):
		return false
	case c.route == messaging:
		return !strings.HasSuffix(c.Name, "publish")
	}
	return c.Flags&keyspec.ReadOnly != 0 || slices.Contains(alsoHarmless, c.Name) ||
		c.route == local || c.route == anyShard || c.route == transactional
}

func (s *session) users() []config.User { return s.client.Layout.Config.Users }

func (s *session) findUser(name string) int {
	return slices.IndexFunc(s.users(), func(u config.User) bool { return u.Name == name })
}

// logOut puts the session where a new one starts.
func (s *session) logOut() {
	s.user, s.readOnly = defaultUser, false
	s.trust(len(s.users()) == 0)
}

func (s *session) trust(trusted bool) {
	s.client.Untrusted, s.parser.Untrusted = !trusted, !trusted
	if s.loginTimer != nil {
		s.loginTimer.Stop()
		s.loginTimer = nil
	}
	if !trusted {
		s.loginTimer = s.w.Loop.NewTimer(func() { s.client.Drop(metrics.LoginTimeout) })
		s.loginTimer.Set(s.client.Layout.Config.Limits.LoginTimeout)
	}
}

// login answers the request and reports false if the user may not log in. It does
// the same work for any name and password.
func (r *request) login(name, password []byte) bool {
	users, found, want := r.users(), -1, ""
	for i, u := range users {
		if subtle.ConstantTimeCompare([]byte(u.Name), name) == 1 {
			found, want = i, u.Password
		}
	}
	given, wanted := sha256.Sum256(password), sha256.Sum256([]byte(want))
	switch matches := subtle.ConstantTimeCompare(given[:], wanted[:]) == 1; {
	case len(users) == 0 && string(name) == defaultUser:
	case found >= 0 && matches:
		r.user, r.readOnly = users[found].Name, users[found].ReadOnly
		r.trust(true)
	default:
		// The name is left out: it is sometimes a password in the wrong place.
		r.w.Log.Warn("login refused", "client", r.client.Addr)
		fail(r.call, metrics.Denied, errWrongPass)
		return false
	}
	return true
}

func (r *request) auth() {
	name := []byte(defaultUser)
	switch {
	case len(r.args) > 3:
		r.reject(errSyntax)
		return
	case len(r.args) == 3:
		name = r.args[1]
	case len(r.users()) == 0:
		r.reject("ERR AUTH <password> called without any password configured for the default user. Are you sure your configuration is correct?")
		return
	}
	if r.login(name, r.args[len(r.args)-1]) {
		r.ok()
	}
}

func (r *request) whoami() { r.reply(resp.AppendBulk(r.w.out, r.user)) }

// reviewUser applies a reload's users. As on Redis, a changed password leaves a
// client logged in, and a removed user's clients are closed.
func (s *session) reviewUser() {
	switch i := s.findUser(s.user); {
	case len(s.users()) == 0:
		s.logOut()
	case s.client.Untrusted:
	case i < 0:
		s.leaving = true
		s.client.Quit()
		if s.wait != nil {
			s.wait.interrupt(asError)
		}
	default:
		if s.tx != nil && s.users()[i].ReadOnly && !s.readOnly {
			s.tx.doomed = true
		}
		if s.readOnly = s.users()[i].ReadOnly; s.readOnly && s.wait != nil && !s.wait.request.cmd.harmless {
			s.wait.interrupt(asError)
		}
	}
}

// isHTTP reports whether a request is a line of HTTP. A web page can make a browser
// send that here, with commands as the body, or with a method such as COPY.
func (s *session) isHTTP(req *resp.Request) bool {
	return req.Inline && (resp.Is(req.Args[0], "post") || resp.Is(req.Args[0], "host:") ||
		s.last == nil && len(req.Args) == 3 && bytes.HasPrefix(req.Args[2], []byte("HTTP/")))
}
