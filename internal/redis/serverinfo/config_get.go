package serverinfo

import (
	"maps"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/ringproxy/ringproxy/internal/abilities"
	"github.com/ringproxy/ringproxy/internal/metrics"
	"github.com/ringproxy/ringproxy/internal/redis/sender"
	"github.com/ringproxy/ringproxy/internal/redis/shardlink"
	"github.com/ringproxy/ringproxy/internal/relay"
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

// ConfigGet is given the patterns. With onlyPublic, it leaves out the settings that allow has opened.
func (server *Server) ConfigGet(s *sender.Sender, call *relay.Call, args [][]byte, onlyPublic bool) {
	var patterns []string
	for _, arg := range args {
		patterns = append(patterns, strings.ToLower(string(arg)))
	}
	f := s.FanOut(call, func(f *sender.Fanout) {
		all := server.settings(f, server.ShowsAllSettings)
		visible := all
		if onlyPublic {
			visible = server.settings(f, false)
		}
		settings := map[string]string{}
		for _, pattern := range patterns {
			found := matching(visible, pattern)
			if len(found) == 0 && len(matching(all, pattern)) > 0 {
				shardlink.Fail(f.Call, metrics.Denied, "NOPERM this user has no permissions to read this setting with the 'config|get' command")
				return
			}
			maps.Copy(settings, found)
		}
		out := f.Sender.Version().AppendMap(f.Sender.Buffer(), len(settings))
		for _, name := range slices.Sorted(maps.Keys(settings)) {
			out = resp.AppendBulk(resp.AppendBulk(out, name), settings[name])
		}
		f.Finish(out)
	})
	f.Lenient = true
	f.AskEach(abilities.ConfigGet, commandConfigGetAll)
	f.Done()
}

func matching(settings map[string]string, pattern string) map[string]string {
	found := map[string]string{}
	for name, value := range settings {
		if matches, _ := path.Match(pattern, name); matches { // a broken pattern matches nothing
			found[name] = value
		}
	}
	return found
}

// settings gives the proxy's own settings, and each public one from the first
// shard that told it.
func (server *Server) settings(f *sender.Fanout, showsAll bool) map[string]string {
	settings := map[string]string{}
	var limits []string
	for _, p := range slices.Backward(f.Parts) {
		for name, value := range p.Reply.Pairs() {
			if publicSetting.Match(name.Text()) || showsAll && !secretSetting.Match(name.Text()) {
				settings[name.String()] = value.String()
			}
		}
		if limit := p.Reply.Get("maxmemory"); limit != nil {
			limits = append(limits, limit.String())
		}
	}
	if delete(settings, "maxmemory"); len(limits) == len(f.Parts) {
		settings["maxmemory"] = sumLimits(limits)
	}
	settings["databases"] = strconv.Itoa(server.Databases)
	settings["proto-max-bulk-len"] = strconv.Itoa(server.MaxBulk)
	settings["slowlog-log-slower-than"] = strconv.FormatInt(f.Sender.Client.Worker().Slow.After.Microseconds(), 10)
	settings["slowlog-max-len"] = strconv.Itoa(f.Sender.Client.Worker().Slow.Length)
	settings["timeout"] = "0"
	return settings
}
