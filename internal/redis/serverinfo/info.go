package serverinfo

import (
	"fmt"
	"slices"
	"strings"

	"github.com/ringproxy/ringproxy/internal/abilities"
	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/redis/sender"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/resp"
)

var commandInfo = resp.Command("INFO")

// A report is INFO's text in the making, and what it is made from.
type report struct {
	of       *Server
	client   *relay.Client
	counters *metrics.Pool
	shards   []map[string]string // the fields of each shard that answered
	text     []byte
}

type infoSection struct {
	title string
	write func(*report)
	// fromShards is set if the section needs the shards' own INFO.
	fromShards bool
	// isData is set if it has nothing else.
	isData bool
	// extra sections are left out unless asked for.
	extra bool
}

// Sections and fields are in Redis's order, since redis-cli takes the first text
// that contains a field's name.
var infoSections = []infoSection{
	{title: "Server", write: (*report).server},
	{title: "Clients", write: (*report).clients},
	{title: "Memory", write: (*report).memory, fromShards: true, isData: true},
	{title: "Persistence", write: (*report).persistence, fromShards: true, isData: true},
	{title: "Stats", write: (*report).stats, fromShards: true},
	{title: "Replication", write: (*report).replication},
	{title: "CPU", write: (*report).cpu, fromShards: true},
	{title: "Modules", write: func(*report) {}},
	{title: "Commandstats", write: (*report).commandStats, extra: true},
	{title: "Errorstats", write: (*report).errorStats, fromShards: true},
	{title: "Cluster", write: func(r *report) { r.line("cluster_enabled:0") }},
	{title: "Ringproxy", write: (*report).proxy, fromShards: true},
	{title: "Keyspace", write: (*report).keyspace, fromShards: true, isData: true},
}

func (s infoSection) selected(names [][]byte) bool {
	return len(names) == 0 && !s.extra || slices.ContainsFunc(names, func(name []byte) bool {
		return resp.Is(name, s.title) || resp.Is(name, "all") || resp.Is(name, "everything") ||
			resp.Is(name, "default") && !s.extra
	})
}

// Info does without shards that fail: clients ask for it when they connect, and
// one dead shard must not keep them from the others. But a client that asks only about the data
// is given a shard's refusal, or its sums would be short for good.
func (server *Server) Info(s *sender.Sender, call *relay.Call, names [][]byte) {
	sections := slices.DeleteFunc(slices.Clone(infoSections), func(section infoSection) bool { return !section.selected(names) })
	rep := &report{of: server, client: s.Client, counters: metrics.NewPool()}
	isAllData := !slices.ContainsFunc(sections, func(section infoSection) bool { return !section.isData })
	f := s.FanOut(call, func(f *sender.Fanout) {
		for _, p := range f.Parts {
			if !p.HasFailed() {
				rep.shards = append(rep.shards, parseInfo(p.Reply.Text()))
			} else if isAllData && p.Failure == nil && shardlink.PassError(call, p.Reply, nil) {
				return
			}
		}
		for i, section := range sections {
			if i > 0 {
				rep.line("")
			}
			rep.line("# %s", section.title)
			section.write(rep)
		}
		f.Finish(f.Sender.Version().AppendText(f.Sender.Buffer(), rep.text))
	})
	f.Lenient = true
	if slices.ContainsFunc(sections, func(section infoSection) bool { return section.fromShards }) {
		f.AskEach(abilities.Info, commandInfo)
	}
	s.Client.Worker().Visit(func(w *relay.Worker) { rep.counters.Add(w.Counters) }, f.Done)
}

func parseInfo(text []byte) map[string]string {
	fields := map[string]string{}
	for line := range strings.FieldsFuncSeq(string(text), func(c rune) bool { return c == '\r' || c == '\n' }) {
		if name, value, ok := strings.Cut(line, ":"); ok {
			fields[name] = value
		}
	}
	return fields
}

func (r *report) line(format string, args ...any) {
	r.text = append(fmt.Appendf(r.text, format, args...), '\r', '\n')
}

// fields writes each named field that any shard has, combining their values.
func (r *report) fields(combine func(values []string) string, names ...string) {
	for _, name := range names {
		if values := r.values(name); values != nil {
			r.line("%s:%s", name, combine(values))
		}
	}
}

func (r *report) values(name string) (values []string) {
	for _, fields := range r.shards {
		if value, ok := fields[name]; ok {
			values = append(values, value)
		}
	}
	return values
}
