package redis

import (
	"maps"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/ringproxy/ringproxy/internal/resp"
)

var commandConfigGetAll = resp.Command("CONFIG", "GET", "*")

// publicSetting lists what may be shown. A list of secrets would leak the next one
// that a server adds.
var publicSetting = regexp.MustCompile(`^(` + strings.Join([]string{
	`save`, `appendonly`, `appendfsync`, `hz`, `notify-keyspace-events`,
	`maxclients`, `maxmemory`, `maxmemory-policy`, `maxmemory-samples`, `lfu-(log-factor|decay-time)`,
	`(replica|slave)-read-only`, `lua-time-limit`, `busy-reply-threshold`, `activedefrag`,
	`(hash|list|set|zset)-max-(listpack|ziplist|intset)-(entries|value|size)`, `list-compress-depth`,
	`stream-node-max-(bytes|entries)`, `hll-sparse-max-bytes`, `lazyfree-lazy-[a-z-]+`, `tracking-table-max-keys`,
}, "|") + `)$`)

// secretSetting is what stays hidden even when CONFIG GET is allowed.
var secretSetting = regexp.MustCompile(`(?i)pass|auth|secret|token|credential|api.?key|user$`)

func (r *request) configGet() {
	var patterns []string
	for _, arg := range r.args[2:] {
		patterns = append(patterns, strings.ToLower(string(arg)))
	}
	f := r.fanOut(func(f *fanout) {
		settings := f.settings()
		maps.DeleteFunc(settings, func(name, _ string) bool {
			return !slices.ContainsFunc(patterns, func(pattern string) bool {
				matches, _ := path.Match(pattern, name) // a broken pattern matches nothing
				return matches
			})
		})
		out := f.version.AppendMap(f.w.out, len(settings))
		for _, name := range slices.Sorted(maps.Keys(settings)) {
			out = resp.AppendBulk(resp.AppendBulk(out, name), settings[name])
		}
		f.w.finish(f.call, out)
	})
	f.lenient = true
	f.sendToEach(r.allShards(), commandConfigGetAll)
	f.done()
}

// settings gives the proxy's own settings, and each public one from the first
// shard that told it.
func (f *fanout) settings() map[string]string {
	settings := map[string]string{}
	var limits []string
	opened := f.w.facts.allow.allows("config|get")
	for _, p := range slices.Backward(f.parts) {
		for name, value := range p.reply.Pairs() {
			if publicSetting.Match(name.Text()) || opened && !secretSetting.Match(name.Text()) {
				settings[name.String()] = value.String()
			}
		}
		if limit := p.reply.Get("maxmemory"); limit != nil {
			limits = append(limits, limit.String())
		}
	}
	if delete(settings, "maxmemory"); len(limits) == len(f.parts) {
		settings["maxmemory"] = sumLimits(limits)
	}
	settings["databases"] = strconv.Itoa(f.w.facts.databases)
	settings["proto-max-bulk-len"] = strconv.Itoa(f.w.facts.maxBulk)
	settings["slowlog-log-slower-than"] = strconv.FormatInt(f.w.Slow.After.Microseconds(), 10)
	settings["slowlog-max-len"] = strconv.Itoa(f.w.Slow.Length)
	settings["timeout"] = "0"
	return settings
}
