package config

import (
	"fmt"
	"slices"
	"strings"

	"github.com/ringproxy/ringproxy/internal/keyspec"
)

// A Pin puts a database, or the keys with a prefix, on one shard whatever the ring
// says. With both, it is for that prefix in that database.
type Pin struct {
	DB     *int   `yaml:"db"`
	Prefix string `yaml:"prefix"`
	// Shard may be empty. The pin is then where the ring puts its prefix or database.
	Shard string `yaml:"shard"`
}

func checkPins(found *problems, path string, pins []Pin, shards []Shard) {
	var names []string
	for _, s := range shards {
		names = append(names, s.Name)
	}
	for i, pin := range pins {
		at := fmt.Sprintf("%s[%d]", path, i)
		clash := slices.IndexFunc(pins[:i], pin.clashes)
		switch {
		case pin.DB == nil && pin.Prefix == "":
			found.add(at, "needs a db or a prefix")
		case pin.DB != nil && *pin.DB < 0:
			found.add(at+".db", "must be at least 0")
		case pin.Shard != "" && !slices.Contains(names, pin.Shard) && names != nil:
			found.add(at+".shard", "no shard is named %q; %s", pin.Shard, suggest(pin.Shard, names))
		case slices.ContainsFunc(shards, func(s Shard) bool { return s.Drain && s.Name == pin.Shard }):
			found.add(at+".shard", "shard %s has drain: true; name another, or none", pin.Shard)
		case clash >= 0:
			found.add(at, "these keys are already pinned at %s; remove one pin", found.place(fmt.Sprintf("%s[%d]", path, clash)))
		}
	}
}

func (p Pin) clashes(other Pin) bool {
	if p.DB == nil || other.DB == nil {
		return p.DB == other.DB && p.Prefix == other.Prefix
	}
	return *p.DB == *other.DB && (p.Prefix == other.Prefix || p.Prefix == "" || other.Prefix == "")
}

// commandName writes "CONFIG SET" as the command table does.
func commandName(text string) string { return strings.Join(strings.Fields(strings.ToLower(text)), "|") }

// checkAllow takes a name that Redis 7.0 lacks for a module's or a newer server's,
// unless it looks like a slip.
func checkAllow(found *problems, path string, allow []string) {
	known := namesOf(keyspec.Builtin)
	for i, name := range allow {
		at := fmt.Sprintf("%s[%d]", path, i)
		near, isNear := nearest(name, known)
		switch {
		case keyspec.ChangesConnection(name):
			found.add(at, "%q cannot be allowed: it would change a link that other clients share", name)
		case name == "" || strings.Count(name, "|") > 1:
			found.add(at, `must be a command, or a command and a subcommand such as "config set"`)
		case strings.HasPrefix(name, "debug|"):
			found.add(at, `DEBUG can be allowed only as a whole; write "debug"`)
		case near != name && isNear && distance(name, near) <= 2 && !strings.Contains(name, "."):
			found.add(at, "there is no command %q; did you mean %q?", name, near)
		}
	}
}
