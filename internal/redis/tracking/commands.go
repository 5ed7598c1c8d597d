package tracking

import (
	"maps"
	"slices"

	"github.com/ringproxy/ringproxy/internal/resp"
)

var flagNames = []string{"bcast", "optin", "optout", "noloop"}

// Options are those of CLIENT TRACKING.
type Options struct {
	flags    map[string]bool
	prefixes []string
	// Target has only its ID until the caller has found that client.
	Target    Target
	HasTarget bool
}

// Command is CLIENT TRACKING ON for a shard, with any further words.
func (o Options) Command(more ...string) []byte {
	words := slices.AppendSeq([]string{"CLIENT", "TRACKING", "ON"}, maps.Keys(o.flags))
	for _, prefix := range o.prefixes {
		words = append(words, "PREFIX", prefix)
	}
	return resp.Command(append(words, more...)...)
}

// ParseOptions leaves it to the shards to judge whether they go together. It returns the error reply's text if there is one.
func ParseOptions(args [][]byte) (o Options, problem string) {
	o = Options{flags: map[string]bool{}}
	for ; len(args) > 0; args = args[1:] {
		flag := slices.IndexFunc(flagNames, func(flag string) bool { return resp.Is(args[0], flag) })
		switch {
		case flag >= 0:
			o.flags[flagNames[flag]] = true
		case resp.Is(args[0], "prefix") && len(args) > 1:
			args = args[1:]
			o.prefixes = append(o.prefixes, string(args[0]))
		case !resp.Is(args[0], "redirect") || len(args) == 1:
			return o, "ERR syntax error"
		case o.HasTarget:
			return o, "ERR A client can only redirect to a single other client"
		default:
			args = args[1:]
			if o.Target.ID, o.HasTarget = resp.ParseInt(args[0]); !o.HasTarget {
				return o, "ERR value is not an integer or out of range"
			}
		}
	}
	return o, ""
}

// SetCaching is CLIENT CACHING, and returns the error reply's text if there is one. The tracker may be nil.
func (t *Tracker) SetCaching(arg []byte) (problem string) {
	switch yes, no := resp.Is(arg, "yes"), resp.Is(arg, "no"); {
	case t == nil:
		return "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled"
	case yes && !t.flags["optin"]:
		return "ERR CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode."
	case no && !t.flags["optout"]:
		return "ERR CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode."
	case yes:
		t.next = commandCachingYes
	case no:
		t.next = commandCachingNo
	default:
		return "ERR syntax error"
	}
	return ""
}

// Redirection is the reply to CLIENT GETREDIR. The tracker may be nil.
func (t *Tracker) Redirection() int64 {
	if t == nil {
		return -1
	}
	return t.target.ID
}

// AppendInfo appends the reply to CLIENT TRACKINGINFO. The tracker may be nil.
func (t *Tracker) AppendInfo(dst []byte, version resp.Version) []byte {
	flags, prefixes := []string{"off"}, []string(nil)
	if t != nil {
		flags, prefixes = []string{"on"}, slices.Sorted(maps.Keys(t.prefixes))
		for _, flag := range flagNames {
			if t.flags[flag] {
				flags = append(flags, flag)
			}
			if caching := map[string]string{"optin": "caching-yes", "optout": "caching-no"}[flag]; caching != "" && t.flags[flag] && t.next != nil {
				flags = append(flags, caching)
			}
		}
		if t.hasLostTarget {
			flags = append(flags, "broken_redirect")
		}
	}
	out := version.AppendSet(resp.AppendBulk(version.AppendMap(dst, 3), "flags"), len(flags))
	for _, flag := range flags {
		out = resp.AppendBulk(out, flag)
	}
	out = resp.AppendInt(resp.AppendBulk(out, "redirect"), t.Redirection())
	return resp.AppendCommand(resp.AppendBulk(out, "prefixes"), prefixes...)
}
