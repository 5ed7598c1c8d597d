package scripts

import (
	_ "embed"
	"encoding/hex"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/keyspec"
	"github.com/ringproxy/ringproxy/internal/redis/lua"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

//go:embed check.lua
var checkSource string

// alsoAsServer is for Valkey, which has that second name for redis.
const alsoAsServer = "local server = redis;"

// prologue lists the commands whose keys are simple to find. The shard is asked for the others'.
var prologue = sync.OnceValue(func() string {
	one, all, two := " ", " ", " "
	for _, c := range keyspec.Builtin {
		single := func(index int) keyspec.Spec { return keyspec.Spec{Index: index, Step: 1} }
		switch {
		case strings.Contains(c.Name, "|") || c.Flags&keyspec.Hidden != 0 || c.Name == "move" || c.Name == "spublish":
		case c.FixedKey() == 1:
			one += c.Name + " "
		case slices.Equal(c.Keys, []keyspec.Spec{{Index: 1, Last: -1, Step: 1}}):
			all += c.Name + " "
		case slices.Equal(c.Keys, []keyspec.Spec{single(1), single(2)}):
			two += c.Name + " "
		}
	}
	var line strings.Builder
	for text := range strings.Lines(checkSource) {
		if text = strings.TrimSpace(text); text != "" && !strings.HasPrefix(text, "--") {
			line.WriteString(text + " ")
		}
	}
	return strings.NewReplacer("@ONE@", one, "@ALL@", all, "@TWO@", two, "@NONE@", " publish spublish time ping echo ",
		"@DATABASE@", " "+strings.Join(lua.AboutAllKeys, " ")+" ").Replace(line.String())
})

// Checked returns the form of the script that refuses stray keys. It has the same #! line, and the
// same code on each other line.
func (sc *Script) Checked() *Script { return sc.checked() }

func (sc *Script) newChecked() *Script {
	source, first := sc.source, prologue()
	if len(source) <= maxRead {
		text := lua.Read(source)
		if source = text.WithoutTailCalls(); text.Mentions("server") {
			first += alsoAsServer
		}
	}
	body := lua.Body(source)
	return New(slices.Concat(source[:body], []byte(first), source[body:]))
}

// CheckedRequest turns a client's EVAL or EVALSHA into one for a checked form, with the further
// arguments that check.lua takes.
func CheckedRequest(form *Script, isByDigest bool, args [][]byte, layout *topology.Layout, db int) []byte {
	var extra []byte
	pins := 0
	layout.EachPrefixPin(db, func(prefix []byte, home int) {
		extra, pins = resp.AppendBulk(resp.AppendBulk(extra, prefix), strconv.Itoa(home)), pins+1
	})
	marks, databases := layout.Config.Ring.HashTag, "alike"
	if marks == config.Off {
		marks = ""
	}
	if layout.IsPinned(db) {
		databases = "pinned"
	} else if layout.HasDatabasePins() {
		databases = "differ"
	}
	// A count of keys that the shard is to reject must not come to fit the longer list.
	if n, _ := resp.ParseInt(args[2]); n > int64(len(args)-3) {
		return resp.AppendCommand(nil, args...)
	}
	wire := resp.AppendBulk(resp.AppendArray(nil, len(args)+2*pins+3), args[0])
	if isByDigest {
		wire = resp.AppendBulk(wire, form.Digest())
	} else {
		wire = resp.AppendBulk(wire, form.source)
	}
	for _, arg := range args[2:] {
		wire = resp.AppendBulk(wire, arg)
	}
	return resp.AppendBulk(resp.AppendBulk(resp.AppendBulk(append(wire, extra...), marks), databases), strconv.Itoa(pins))
}

// A Stray is what a checked script was refused.
type Stray struct {
	// Key and Declared are cut short. Declared is the first of KEYS, or nil.
	Key, Declared []byte
	IsEveryKey    bool
}

var strayError = regexp.MustCompile(`CROSSSHARD undeclared key(s?) (\S*)( beside (\S*))? \.`)

// ReadStray finds check.lua's error in a reply, whatever the server has put round it.
func ReadStray(reply []byte) (Stray, bool) {
	match := strayError.FindSubmatch(reply)
	if match == nil {
		return Stray{}, false
	}
	decode := func(text []byte) []byte {
		plain, _ := hex.AppendDecode([]byte{}, text) // a script can make the error up
		return plain
	}
	stray := Stray{Key: decode(match[2]), IsEveryKey: len(match[1]) > 0}
	if match[3] != nil {
		stray.Declared = decode(match[4])
	}
	return stray, true
}
