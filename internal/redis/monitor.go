package redis

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ringproxy/ringproxy/internal/keyspec"
	"github.com/ringproxy/ringproxy/internal/redis/command"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

// maxMonitored is how much of a command's arguments a monitor is shown.
const maxMonitored = 1 << 20

// unmonitored lists the commands of the proxy's that Redis counts as administrative, and so does not show.
var unmonitored = []string{"monitor", "config|get", "client|list", "client|kill", "client|unblock", "slowlog|get", "slowlog|len", "slowlog|reset"}

var redacted = []byte("(redacted)")

func (r *request) monitor() {
	if r.isMonitor {
		r.call.Quiet = true
	}
	r.setMonitor(true)
	r.ok()
}

func (s *session) setMonitor(isOn bool) {
	if s.isMonitor == isOn {
		return
	}
	s.isMonitor = isOn
	service, inbox := s.w.service, s.openInbox()
	service.mu.Lock()
	defer service.mu.Unlock()
	var next []*relay.Inbox
	if old := service.monitors.Load(); old != nil {
		next = slices.DeleteFunc(slices.Clone(*old), func(other *relay.Inbox) bool { return other == inbox })
	}
	if isOn {
		next = append(next, inbox)
	}
	if len(next) == 0 {
		service.monitors.Store(nil)
	} else {
		service.monitors.Store(&next)
	}
	s.w.monitors = service.monitors.Load()
}

// touchesData picks the commands that Redis refuses to a monitor.
func touchesData(cmd *command.Command) bool {
	return cmd.Flags&(keyspec.Write|keyspec.ReadOnly) != 0 || cmd.Handler == "publish" || cmd.HasUndeclaredKeys
}

// showMonitors shows a transaction's commands when it runs, as Redis does.
func (r *request) showMonitors() {
	db := r.sender.DB()
	show := func(cmd *command.Command, args [][]byte) {
		if cmd.Name == "select" {
			db = r.dbNamed(args[1], db)
		}
		if args = withoutSecrets(cmd, args); args != nil {
			line := monitorLine(db, r.client.Addr, args)
			for _, inbox := range *r.w.monitors {
				inbox.Put(line)
			}
		}
	}
	if r.tx != nil && r.cmd.InTx != command.NotQueued {
		return
	}
	if r.cmd.Name == "exec" && r.tx.CanRun() {
		for _, queued := range r.tx.Queued() {
			show(queued.Command, queued.Args)
		}
	}
	show(r.cmd, r.args)
}

// withoutSecrets returns nil for a command that is not shown at all.
func withoutSecrets(cmd *command.Command, args [][]byte) [][]byte {
	switch {
	case cmd.Name == "auth":
		return append(args[:1:1], slices.Repeat([][]byte{redacted}, len(args)-1)...)
	case cmd.Name == "hello":
		args = slices.Clone(args)
		for i := 2; i < len(args); i++ {
			switch {
			case resp.Is(args[i], "setname"):
				i++
			case resp.Is(args[i], "auth"):
				i += copy(args[i+1:], [][]byte{redacted, redacted})
			default:
				args[i] = redacted
			}
		}
	case cmd.Redacted != nil || slices.Contains(unmonitored, cmd.Name):
		return nil
	}
	return args
}

func monitorLine(db int, addr string, args [][]byte) []byte {
	if strings.Contains(addr, "/") {
		addr = "unix:" + strings.TrimSuffix(addr, ":0")
	}
	now := time.Now()
	line := fmt.Appendf(nil, "+%d.%06d [%d %s]", now.Unix(), now.Nanosecond()/1000, db, addr)
	for _, arg := range args {
		room := max(0, maxMonitored-len(line))
		if line = appendQuoted(append(line, ' '), arg[:min(len(arg), room)]); len(arg) >= room {
			line = append(line, " ..."...)
			break
		}
	}
	return append(line, "\r\n"...)
}

// appendQuoted escapes as redis-cli reads it.
func appendQuoted(dst, text []byte) []byte {
	const special, letters, digits = "\\\"\n\r\t\a\b", "\\\"nrtab", "0123456789abcdef"
	dst = append(dst, '"')
	for _, c := range text {
		switch i := strings.IndexByte(special, c); {
		case i >= 0:
			dst = append(dst, '\\', letters[i])
		case c < ' ' || c > '~':
			dst = append(dst, '\\', 'x', digits[c>>4], digits[c&15])
		default:
			dst = append(dst, c)
		}
	}
	return append(dst, '"')
}
