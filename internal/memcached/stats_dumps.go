package memcached

import (
	"bytes"
	"slices"
	"strconv"
	"strings"

	"github.com/ringproxy/ringproxy/internal/mcwire"
	"github.com/ringproxy/ringproxy/internal/relay"
	"github.com/ringproxy/ringproxy/internal/topology"
)

func isCacheDump(r *mcwire.Request) bool {
	return r.Op == mcwire.Stats && len(r.Keys) == 3 // cachedump, a class and a limit
}

// dump is for the statistics that list keys. A shard that fails is not left out, since the list would
// seem whole. A key can hold a line end, so each reply is checked as a meta command's is.
func (s *session) dump(r *mcwire.Request, call *relay.Call, merge func(lines []string) []string) {
	f := s.newFanout(call, func(f *fanout) {
		var lines []string
		for _, p := range f.parts {
			if s.binary && f.succeeded(p) {
				s.readStats(p.reply, func(_, value string) { p.reply = []byte(value) })
			}
			if p.failure != nil || !bytes.HasSuffix(p.reply, replyEnd) {
				s.Receive(call, 0, p.reply, p.failure)
				return
			}
			lines = slices.AppendSeq(lines, strings.Lines(string(bytes.TrimSuffix(p.reply, replyEnd))))
		}
		text := strings.Join(merge(lines), "") + string(replyEnd)
		if s.binary {
			call.Finish(s.encodeStats(&report{names: []string{"detailed"}, values: map[string]string{"detailed": text}}, tag(call.Tag)))
		} else {
			call.Finish([]byte(text))
		}
	})
	for shard := range s.client.Layout.Shards {
		if s.client.Layout.IsEjected(shard) {
			continue
		}
		if link := f.send(shard, r.Wire); link != nil && !s.binary {
			link.Verify(fence)
		}
	}
	f.done()
}

// firstItems merges stats cachedump, for which a limit of 0 is none.
func firstItems(limitText []byte) func([]string) []string {
	limit, _ := strconv.Atoi(string(limitText)) // the parser has checked it
	return func(lines []string) []string {
		lines = slices.DeleteFunc(lines, func(line string) bool { return topology.IsOwnKey(mcwire.ListedKey([]byte(line))) })
		if limit > 0 {
			lines = lines[:min(len(lines), limit)]
		}
		return lines
	}
}

// sumByPrefix merges stats detail dump, whose lines are like "PREFIX user get 2 hit 1 set 1 del 0".
func sumByPrefix(lines []string) (merged []string) {
	at := map[string]int{}
	for _, line := range lines {
		prefix, _, _ := strings.Cut(line, " get ")
		i, isKnown := at[prefix]
		if !isKnown {
			at[prefix], merged = len(merged), append(merged, line)
			continue
		}
		sums, counts := strings.Fields(merged[i][len(prefix):]), strings.Fields(line[len(prefix):])
		for j := range min(len(sums), len(counts)) {
			sums[j] = addNumbers(sums[j], counts[j])
		}
		merged[i] = prefix + " " + strings.Join(sums, " ") + "\r\n"
	}
	return merged
}
