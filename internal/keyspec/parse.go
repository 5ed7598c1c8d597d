package keyspec

import (
	"regexp"
	"slices"
	"strings"

	"github.com/ringproxy/ringproxy/internal/resp"
)

// The positions in an entry of COMMAND's reply.
const (
	fieldName = iota
	fieldArity
	fieldFlags
	fieldFirstKey
	fieldLastKey
	fieldStep
	fieldCategories
	_
	fieldSpecs
	fieldSubcommands
)

const (
	// MaxName is the length of the longest name, subcommand included.
	MaxName = 64
	// maxPosition keeps arithmetic on a server's numbers from overflowing.
	maxPosition = 1 << 12
)

// A name becomes a metric label and part of INFO, so it must be plain.
var plainName = regexp.MustCompile(`^[\w.\-]+(\|[\w.\-]+)?$`)

// Parse reads the reply to COMMAND, and returns the commands and subcommands
// sorted by name. It leaves out entries that it cannot read.
func Parse(reply resp.Value) []Command {
	return parseExcept(reply, func(resp.Value) bool { return false })
}

// ParseNew is Parse for the commands that Builtin lacks, or has with another arity.
func ParseNew(reply resp.Value) []Command {
	return parseExcept(reply, func(entry resp.Value) bool {
		i, found := slices.BinarySearchFunc(Builtin, nameOf(entry), func(c Command, name string) int { return strings.Compare(c.Name, name) })
		return found && Builtin[i].Arity == number(entry.At(fieldArity))
	})
}

func parseExcept(reply resp.Value, skips func(entry resp.Value) bool) []Command {
	var commands []Command
	add := func(entry resp.Value) {
		if skips(entry) {
			return
		}
		if c, ok := parseCommand(entry); ok {
			commands = append(commands, c)
		}
	}
	for entry := range reply.All() {
		add(entry)
		for sub := range entry.At(fieldSubcommands).All() {
			add(sub)
		}
	}
	slices.SortFunc(commands, func(a, b Command) int { return strings.Compare(a.Name, b.Name) })
	return commands
}

func nameOf(entry resp.Value) string { return strings.ToLower(entry.At(fieldName).String()) }

func parseCommand(entry resp.Value) (Command, bool) {
	c := Command{Name: nameOf(entry), Arity: number(entry.At(fieldArity))}
	flags := entry.At(fieldFlags)
	if has(flags, "write") {
		c.Flags |= Write
	}
	if has(flags, "readonly") {
		c.Flags |= ReadOnly
	}
	if has(flags, "blocking") {
		c.Flags |= Blocking
	}
	if categories := entry.At(fieldCategories); categories != nil {
		c.Categories = Category("@all")
		for name := range categories.All() {
			c.Categories |= Category(name.String())
		}
		// A module's command may have these only as flags.
		for flag, name := range map[Flags]string{Write: "@write", ReadOnly: "@read"} {
			if c.Flags&flag != 0 && c.Categories&Category("@scripting") == 0 {
				c.Categories |= Category(name)
			}
		}
	}
	for described := range entry.At(fieldSpecs).All() {
		spec, ok := parseSpec(described)
		if !ok || has(described.Get("flags"), "incomplete") {
			c.Flags |= Hidden
		}
		if ok && !has(described.Get("flags"), "not_key") {
			c.Keys = append(c.Keys, spec)
		}
	}
	if n, _ := entry.At(fieldSpecs).Items(); n == 0 {
		c.addLegacyRange(entry)
	}
	varies := slices.ContainsFunc(c.Keys, func(s Spec) bool { return s.Counted || s.Keyword != "" })
	if has(flags, "movablekeys") && !varies {
		c.Flags |= Hidden
	}
	return c, len(c.Name) <= MaxName && plainName.MatchString(c.Name) && c.Arity != 0
}

// addLegacyRange reads the key positions that servers gave before Redis 7.
func (c *Command) addLegacyRange(entry resp.Value) {
	spec := Spec{Index: number(entry.At(fieldFirstKey)), Last: number(entry.At(fieldLastKey)), Step: number(entry.At(fieldStep))}
	if spec.Last >= 0 {
		spec.Last = max(0, spec.Last-spec.Index)
	}
	if spec.Index > 0 && spec.Step > 0 {
		c.Keys = []Spec{spec}
	}
}

func parseSpec(described resp.Value) (s Spec, ok bool) {
	begin, find := described.Get("begin_search"), described.Get("find_keys")
	switch spec := begin.Get("spec"); begin.Get("type").String() {
	case "index":
		s.Index = number(spec.Get("index"))
	case "keyword":
		s.Index, s.Keyword = number(spec.Get("startfrom")), spec.Get("keyword").String()
	}
	switch spec := find.Get("spec"); find.Get("type").String() {
	case "range":
		s.Last, s.Limit, s.Step = number(spec.Get("lastkey")), number(spec.Get("limit")), number(spec.Get("keystep"))
	case "keynum":
		s.Counted = true
		s.CountAt, s.First, s.Step = number(spec.Get("keynumidx")), number(spec.Get("firstkey")), number(spec.Get("keystep"))
	}
	return s, (s.Index > 0 || s.Keyword != "") && s.Step > 0 && s.CountAt >= 0 && s.First >= 0
}

func number(v resp.Value) int {
	n, _ := v.Int()
	return int(min(max(n, -maxPosition), maxPosition))
}

func has(set resp.Value, word string) bool {
	for item := range set.All() {
		if string(item.Text()) == word {
			return true
		}
	}
	return false
}
