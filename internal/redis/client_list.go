package redis

import (
	"maps"
	"slices"
	"time"

	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

// A filter selects sessions. It runs on other workers' loops, so it must not refer
// to the request.
type filter func(*session) bool

// visitSessions runs visit on the loop of each session that passes the filters,
// and then done on this one.
func (r *request) visitSessions(filters []filter, visit func(*session), done func()) {
	r.call.Exclusive()
	r.w.Visit(func(w *relay.Worker) {
		for c := range w.Clients() {
			s := c.Session.(*session)
			if !slices.ContainsFunc(filters, func(passes filter) bool { return !passes(s) }) {
				visit(s)
			}
		}
	}, done)
}

func (r *request) clientList() {
	var filters []filter
	switch options := r.args[2:]; {
	case len(options) == 0:
	case len(options) == 2 && resp.Is(options[0], "type"):
		byType, problem := typeFilter(options[1])
		if problem != "" {
			r.reject(problem)
			return
		}
		filters = append(filters, byType)
	case len(options) > 1 && resp.Is(options[0], "id"):
		ids := map[int64]bool{}
		for _, arg := range options[1:] {
			id, ok := resp.ParseInt(arg)
			if !ok {
				r.reject("ERR Invalid client ID")
				return
			}
			ids[id] = true
		}
		filters = append(filters, func(s *session) bool { return ids[s.client.ID] })
	default:
		r.reject(errSyntax)
		return
	}

	self, call := &r.sender, r.call
	lines := map[int64][]byte{}
	r.visitSessions(filters, func(s *session) { lines[s.client.ID] = s.describe() }, func() {
		var text []byte
		for _, id := range slices.Sorted(maps.Keys(lines)) {
			text = append(text, lines[id]...)
		}
		self.Finish(call, self.Version().AppendText(self.Buffer(), text))
	})
}

func (r *request) clientKill() {
	options, oldForm := r.args[2:], len(r.args) == 3
	if oldForm {
		options = [][]byte{[]byte("addr"), options[0], []byte("skipme"), []byte("no")}
	}
	filters, problem := killFilters(r.session, options)
	if problem != "" {
		r.reject(problem)
		return
	}

	self, call, killed := r.session, r.call, int64(0)
	r.visitSessions(filters, func(s *session) {
		if killed++; s == self {
			s.client.Quit()
		} else {
			s.client.Kill()
		}
	}, func() {
		switch {
		case !oldForm:
			call.Finish(resp.AppendInt(nil, killed))
		case killed == 0:
			shardlink.Fail(call, metrics.BadRequest, "ERR No such client")
		default:
			call.Finish(shardlink.OK)
		}
	})
}

func killFilters(self *session, options [][]byte) (filters []filter, problem string) {
	skipSelf := true
	for pair := range slices.Chunk(options, 2) {
		if len(pair) < 2 {
			return nil, errSyntax
		}
		if resp.Is(pair[0], "skipme") && (resp.Is(pair[1], "yes") || resp.Is(pair[1], "no")) {
			skipSelf = resp.Is(pair[1], "yes")
			continue
		}
		next, problem := self.killFilter(pair[0], pair[1])
		if problem != "" {
			return nil, problem
		}
		filters = append(filters, next)
	}
	return append(filters, func(s *session) bool { return s != self || !skipSelf }), ""
}

func (s *session) killFilter(option, arg []byte) (f filter, problem string) {
	text := string(arg)
	switch {
	case resp.Is(option, "id"):
		id, ok := resp.ParseInt(arg)
		if !ok || id < 1 {
			return nil, "ERR client-id should be greater than 0"
		}
		return func(s *session) bool { return s.client.ID == id }, ""
	case resp.Is(option, "maxage"):
		return ageFilter(arg)
	case resp.Is(option, "addr"):
		return func(s *session) bool { return s.client.Addr == text }, ""
	case resp.Is(option, "laddr"):
		return func(s *session) bool { return s.client.LocalAddr == text }, ""
	case resp.Is(option, "type"):
		return typeFilter(arg)
	case !resp.Is(option, "user"):
		return nil, errSyntax
	case text != defaultUser && s.findUser(text) < 0:
		return nil, "ERR No such user " + resp.Quote(arg, maxQuoted)
	}
	return func(s *session) bool { return s.user == text }, ""
}

func ageFilter(arg []byte) (f filter, problem string) {
	switch seconds, ok := resp.ParseInt(arg); {
	case !ok:
		return nil, "ERR maxage is not an integer or out of range"
	case seconds <= 0:
		return nil, "ERR maxage should be greater than 0"
	default:
		return func(s *session) bool { return int64((s.w.Loop.Now()-s.client.Since)/time.Second) >= seconds }, ""
	}
}

func typeFilter(arg []byte) (f filter, problem string) {
	for _, name := range []string{"normal", "pubsub", "master", "replica", "slave"} {
		if resp.Is(arg, name) {
			return func(s *session) bool {
				return name == "normal" && s.subs.IsEmpty() || name == "pubsub" && !s.subs.IsEmpty()
			}, ""
		}
	}
	return nil, "ERR Unknown client type " + resp.Quote(arg, maxQuoted)
}
