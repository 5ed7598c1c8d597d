package memcached

import (
	"bytes"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ringproxy/ringproxy/internal/mcwire"
	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/relay"
)

// notSummed lists the figures that are the same on each shard, or mean nothing added up.
var notSummed = []string{"pointer_size", "hash_power_level", "chunk_size", "chunks_per_page", "age", "age_hot", "age_warm", "evicted_time"}

// A report is statistics in the order in which they were first seen.
type report struct {
	names  []string
	values map[string]string
}

func (r *report) set(name, value string) {
	if _, ok := r.values[name]; !ok {
		r.names = append(r.names, name)
	}
	r.values[name] = value
}

func (r *report) add(name, value string, sum bool) {
	old, ok := r.values[name]
	switch {
	case !ok:
		r.set(name, value)
	case name == "cmd_flush": // each shard counts the same flush
		if len(value) > len(old) || len(value) == len(old) && value > old {
			r.values[name] = value
		}
	case sum && !slices.Contains(notSummed, name[strings.LastIndexByte(name, ':')+1:]):
		r.values[name] = addNumbers(old, value)
	}
}

// addNumbers returns a if either is not a number.
func addNumbers(a, b string) string {
	if x, err := strconv.ParseUint(a, 10, 64); err == nil {
		y, _ := strconv.ParseUint(b, 10, 64)
		return strconv.FormatUint(x+y, 10)
	}
	if x, err := strconv.ParseFloat(a, 64); err == nil {
		y, _ := strconv.ParseFloat(b, 64)
		return strconv.FormatFloat(x+y, 'f', 6, 64)
	}
	return a
}

// stats does without the shards that fail.
func (s *session) stats(r *mcwire.Request, call *relay.Call) {
	group, counters := string(bytes.Join(r.Keys, []byte(" "))), metrics.NewPool()
	switch {
	case isCacheDump(r):
		s.dump(r, call, firstItems(r.Keys[2]))
		return
	case group == "detail dump":
		s.dump(r, call, sumByPrefix)
		return
	}
	f := s.newFanout(call, func(f *fanout) {
		rep, answered := report{values: map[string]string{}}, 0
		for _, p := range f.parts {
			if !f.succeeded(p) {
				continue
			}
			if answered++; group == "reset" || strings.HasPrefix(group, "detail") {
				call.Finish(p.reply)
				return
			}
			s.readStats(p.reply, func(name, value string) { rep.add(name, value, group != "settings") })
		}
		if group == "" {
			s.addOwn(&rep, counters, len(f.parts)-answered)
		}
		call.Finish(s.encodeStats(&rep, tag(call.Tag)))
	})
	f.sendToAll(r.Wire)
	s.w.Visit(func(w *relay.Worker) { counters.Add(w.Counters) }, f.done)
}

func (s *session) addOwn(rep *report, counters *metrics.Pool, missing int) {
	rep.set("pid", strconv.Itoa(os.Getpid()))
	rep.set("uptime", strconv.Itoa(int(time.Since(s.w.service.started).Seconds())))
	rep.set("time", strconv.FormatInt(time.Now().Unix(), 10))
	rep.set("version", s.w.service.lowestVersion())
	rep.set("curr_connections", strconv.Itoa(counters.Clients))
	rep.set("total_connections", strconv.FormatUint(counters.Accepted, 10))
	rep.set("ringproxy_shards_missing", strconv.Itoa(missing))
}

func (s *session) readStats(reply []byte, each func(name, value string)) {
	if s.binary {
		for p := mcwire.Packet(reply); len(p.Key()) > 0 && len(p) > p.Size(); p = p[p.Size():] {
			each(string(p.Key()), string(p.Value()))
		}
		return
	}
	for line := range strings.Lines(string(reply)) {
		if stat, ok := strings.CutPrefix(strings.TrimSpace(line), "STAT "); ok {
			name, value, _ := strings.Cut(stat, " ")
			each(name, value)
		}
	}
}

func (s *session) encodeStats(rep *report, t tag) (out []byte) {
	for _, name := range rep.names {
		if s.binary {
			out = mcwire.AppendResponse(out, t.opcode(), t.opaque(), mcwire.Success, name, rep.values[name])
		} else {
			out = append(out, "STAT "+name+" "+rep.values[name]+"\r\n"...)
		}
	}
	if s.binary {
		return mcwire.AppendResponse(out, t.opcode(), t.opaque(), mcwire.Success, "", "")
	}
	return append(out, replyEnd...)
}

func (s *session) version(call *relay.Call) {
	version := s.w.service.lowestVersion()
	if t := tag(call.Tag); s.binary {
		call.Finish(mcwire.AppendResponse(nil, t.opcode(), t.opaque(), mcwire.Success, "", version))
	} else {
		call.Finish([]byte("VERSION " + version + "\r\n"))
	}
}
