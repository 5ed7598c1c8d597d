package redis

import (
	"bytes"
	"crypto/sha256"
	"crypto/subtle"
	"slices"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/redis/blocking"
	"github.com/ringproxy/ringproxy/internal/redis/command"
	"github.com/ringproxy/ringproxy/internal/redis/rights"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/resp"
)

const (
	defaultUser  = "default"
	errWrongPass = "WRONGPASS invalid username-password pair or user is disabled."
	errNoAuth    = "NOAUTH Authentication required."
)

// beforeLogin lists what a client may send while it is untrusted.
var beforeLogin = []string{"auth", "hello", "quit", "reset"}

func (s *session) users() []config.User { return s.client.Layout.Config.Users }

func (s *session) findUser(name string) int {
	return slices.IndexFunc(s.users(), func(u config.User) bool { return u.Name == name })
}

// logOut puts the session where a new one starts.
func (s *session) logOut() {
	s.user, s.readOnly, s.sender.Rights = defaultUser, false, nil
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
	users, found, given := r.users(), -1, sha256.Sum256(password)
	for i, u := range users {
		for _, want := range u.AllPasswords() {
			wanted := sha256.Sum256([]byte(want))
			if subtle.ConstantTimeCompare([]byte(u.Name), name)&subtle.ConstantTimeCompare(given[:], wanted[:]) == 1 {
				found = i
			}
		}
	}
	switch {
	case len(users) == 0 && string(name) == defaultUser:
	case found >= 0:
		r.become(users[found])
	default:
		// The name is left out: it is sometimes a password in the wrong place.
		r.w.Log.Warn("login refused", "client", r.client.Addr)
		shardlink.Fail(r.call, metrics.Denied, errWrongPass)
		return false
	}
	return true
}

// become keeps the connection's state, as Redis does, unless the new user could not have set it up.
func (s *session) become(u config.User) {
	next := rights.Of(u)
	isNews := next != nil && !next.Equal(s.sender.Rights)
	s.user, s.readOnly, s.sender.Rights = u.Name, u.ReadOnly, next
	s.trust(true)
	s.setMonitor(s.isMonitor && !s.readOnly && next == nil)
	if !isNews {
		return
	}
	// A cache may hold keys of which it will hear no more.
	if t := s.sender.Tracker(); t != nil {
		t.InvalidateAll()
	}
	s.stopBeingTarget()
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

// isDenied answers a request that a confined user may not send. Anyone may log in again, or leave.
func (r *request) isDenied() bool {
	problem := r.sender.Rights.Check(r.cmd, r.args, r.w.keys[:0])
	if problem == "" || slices.Contains(beforeLogin, r.cmd.Name) {
		return false
	}
	r.turnAwayWith(metrics.Denied, problem)
	return true
}

// forbids reports whether its user may not send a request.
func (s *session) forbids(cmd *command.Command, args [][]byte) bool {
	return s.readOnly && !cmd.ForReadOnlyUsers || s.sender.Rights != nil && s.sender.Rights.Check(cmd, args, nil) != ""
}

func (r *request) whoami() { r.reply(resp.AppendBulk(r.sender.Buffer(), r.user)) }

// reviewUser applies a reload's users. As on Redis, a changed password leaves a
// client logged in, and a removed user's clients are closed.
func (s *session) reviewUser() {
	switch i := s.findUser(s.user); {
	case len(s.users()) == 0:
		s.logOut()
	case s.client.Untrusted:
	case i < 0:
		s.expel()
	default:
		s.confine(rights.Of(s.users()[i]))
		if s.users()[i].ReadOnly && !s.readOnly {
			s.tx.Doom()
			s.setMonitor(false)
		}
		if s.readOnly = s.users()[i].ReadOnly; s.readOnly && s.wait != nil && !s.wait.Command().ForReadOnlyUsers {
			s.wait.Interrupt(blocking.AsError)
		}
	}
}

func (s *session) expel() {
	s.markLeaving()
	s.client.Quit()
	if s.wait != nil {
		s.wait.Interrupt(blocking.AsError)
	}
}

// confine ends whatever was begun under other rights. A subscriber or a cache would otherwise miss things unnoticed.
func (s *session) confine(next *rights.Rights) {
	isNews := next != nil && !next.Equal(s.sender.Rights)
	if s.sender.Rights = next; isNews {
		s.tx.Doom()
		if s.subs != nil || s.isMonitor || s.isTarget || s.sender.Tracker() != nil {
			s.expel()
		} else if s.wait != nil {
			s.wait.Interrupt(blocking.AsError)
		}
	}
}

// isHTTP reports whether a request is a line of HTTP. A web page can make a browser
// send that here, with commands as the body, or with a method such as COPY.
func (s *session) isHTTP(req *resp.Request) bool {
	return req.Inline && (resp.Is(req.Args[0], "post") || resp.Is(req.Args[0], "host:") ||
		s.last == nil && len(req.Args) == 3 && bytes.HasPrefix(req.Args[2], []byte("HTTP/")))
}
