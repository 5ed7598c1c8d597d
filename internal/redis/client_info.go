package redis

import (
	"bytes"
	"cmp"
	"fmt"
	"time"

	"github.com/ringproxy/ringproxy/internal/abilities"
	"github.com/ringproxy/ringproxy/internal/redis/pubsub"
	"github.com/ringproxy/ringproxy/internal/resp"
)

// maxLabel bounds a client's name and its library's name and version.
const maxLabel = 64 << 10

// A replyMode is what CLIENT REPLY has asked for.
type replyMode uint8

const (
	repliesOn replyMode = iota
	repliesOff
	skipNextReply
)

func (r *request) clientID() { r.reply(resp.AppendInt(r.sender.Buffer(), r.client.ID)) }

func (r *request) clientGetName() {
	if r.client.Name == "" {
		r.reply(r.sender.Version().AppendNull(r.sender.Buffer()))
	} else {
		r.reply(resp.AppendBulk(r.sender.Buffer(), r.client.Name))
	}
}

func (r *request) clientSetName() {
	if r.setLabel(&r.client.Name, r.args[2], "Client names") {
		r.ok()
	}
}

func (r *request) clientSetInfo() {
	label, what := &r.libName, "lib-name"
	if resp.Is(r.args[2], "lib-ver") {
		label, what = &r.libVersion, "lib-ver"
	}
	if !resp.Is(r.args[2], what) {
		r.reject("ERR Unrecognized option " + resp.Quote(r.args[2], maxQuoted))
	} else if r.setLabel(label, r.args[3], what) {
		r.ok()
	}
}

// setLabel stores text that CLIENT LIST will show. If it would break that format,
// it answers the request and reports false.
func (r *request) setLabel(label *string, text []byte, what string) bool {
	switch {
	case len(text) > maxLabel:
		r.reject(fmt.Sprintf("ERR %s cannot be longer than %d bytes.", what, maxLabel))
	case bytes.ContainsFunc(text, func(c rune) bool { return c < '!' || c > '~' }):
		r.reject("ERR " + what + " cannot contain spaces, newlines or special characters.")
	default:
		*label = string(text)
		return true
	}
	return false
}

func (r *request) clientReply() {
	switch mode := r.args[2]; {
	case resp.Is(mode, "on"):
		r.replies = repliesOn
	case resp.Is(mode, "off"):
		r.replies = repliesOff
	case !resp.Is(mode, "skip"):
		r.reject(errSyntax)
		return
	case r.replies != repliesOff:
		r.replies = skipNextReply
	}
	r.call.Quiet, r.client.MindsQuietFailures = r.replies != repliesOn, true
	r.ok()
}

func (r *request) clientNoTouch() {
	isOn := resp.Is(r.args[2], "on")
	switch refusal := r.sender.Refusal(r.sender.AllShards(), abilities.NoTouch); {
	case refusal != "":
		r.passRefusal(refusal)
	case !isOn && !resp.Is(r.args[2], "off"):
		r.reject(errSyntax)
	default:
		r.sender.SetNoTouch(isOn)
		r.ok()
	}
}

func (r *request) clientInfo() {
	r.reply(r.sender.Version().AppendText(r.sender.Buffer(), r.describe()))
}

// describe gives the session's line in CLIENT LIST. It has every field of Redis
// 7.0's, since clients index them; those with no meaning here are constant.
func (s *session) describe() []byte {
	c, now := s.client, s.w.Loop.Now()
	last := "NULL"
	if s.last != nil {
		last = s.last.Name
	}
	queued := -1
	if s.tx != nil {
		queued = len(s.tx.Queued())
	}
	requests, replies := c.Backlog()
	return fmt.Appendf(nil, "id=%d addr=%s laddr=%s fd=0 name=%s age=%d idle=%d flags=%s db=%d sub=%d psub=%d ssub=%d multi=%d "+
		"qbuf=%d qbuf-free=0 argv-mem=0 multi-mem=0 rbs=0 rbp=0 obl=0 oll=0 omem=%d tot-mem=%d events=r cmd=%s "+
		"user=%s redir=%d resp=%d lib-name=%s lib-ver=%s\n",
		c.ID, c.Addr, c.LocalAddr, s.client.Name, (now-c.Since)/time.Second, (now-c.Active)/time.Second, s.flags(), s.sender.DB(),
		s.subs.Count(pubsub.Channel), s.subs.Count(pubsub.Pattern), s.subs.Count(pubsub.ShardChannel), queued,
		requests, replies, requests+replies, last, s.user, s.sender.Tracker().Redirection(), s.sender.Version(), s.libName, s.libVersion)
}

func (s *session) flags() (letters string) {
	t := s.sender.Tracker()
	for i, set := range []bool{s.isMonitor, !s.subs.IsEmpty(), s.tx != nil, s.wait.IsBlocked(), t != nil, t.HasLostTarget(), s.sender.NoTouch()} {
		if set {
			letters += "OPxbtRT"[i : i+1]
		}
	}
	return cmp.Or(letters, "N")
}
