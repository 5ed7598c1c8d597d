package config

import (
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

// maxNodes stops a small file whose aliases multiply or refer to themselves.
const maxNodes = 200_000

// A decoder fills the schema's types from YAML nodes. The library's own decoding
// can neither say where a setting was nor what was probably meant. Beside yaml,
// it reads these field tags:
//
//	min    the lowest value that may be written, where zero means the default
//	empty  what an empty string stands for, where "" means the default
//	zero   a duration may be written as 0
//	path   a relative path starts at the file's directory
//	short  the field that a lone scalar fills in place of its struct
//	url    variables in the value's credentials are percent-encoded
type decoder struct {
	found   *problems
	nodes   int
	literal bool // ${NAME} and null are just text
}

func isNull(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.ShortTag() == "!!null" }

// follow resolves an alias. It returns nil once the file has proved too large.
func (d *decoder) follow(n *yaml.Node) *yaml.Node {
	if d.nodes++; d.nodes > maxNodes {
		if d.nodes == maxNodes+1 {
			d.found.addAt(n.Line, fmt.Sprintf("with its aliases written out, the file has over %d values", maxNodes))
		}
		return nil
	}
	if n.Kind == yaml.AliasNode {
		return n.Alias
	}
	return n
}

func (d *decoder) decode(n *yaml.Node, v reflect.Value, path string, tag reflect.StructTag) {
	if n = d.follow(n); n == nil || isNull(n) && (!d.literal || v.Kind() != reflect.String) {
		return
	}
	switch v.Kind() {
	case reflect.Struct:
		d.decodeStruct(n, v, path)
	case reflect.Map:
		v.Set(reflect.MakeMap(v.Type()))
		for _, e := range d.entries(n, path) {
			item := reflect.New(v.Type().Elem()).Elem()
			d.decode(e.value, item, d.enter(path, e.key), "")
			v.SetMapIndex(reflect.ValueOf(e.key.Value), item)
		}
	case reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		d.decode(n, v.Elem(), path, tag)
	case reflect.Slice:
		d.decodeList(n, v, path, tag)
	default:
		if err := d.decodeScalar(n, v, tag); err != nil {
			d.found.add(path, "%v", err)
		}
	}
}

// enter returns the path of a key under path, and notes its line.
func (d *decoder) enter(path string, key *yaml.Node) string {
	path = strings.TrimPrefix(path+"."+key.Value, ".")
	d.found.lines[path] = key.Line
	return path
}

func (d *decoder) decodeList(n *yaml.Node, v reflect.Value, path string, tag reflect.StructTag) {
	if n.Kind != yaml.SequenceNode {
		d.found.add(path, `must be a list; start each item on its own line with "- ", or write [a, b]`)
		return
	}
	v.Set(reflect.MakeSlice(v.Type(), len(n.Content), len(n.Content)))
	for i, item := range n.Content {
		at := fmt.Sprintf("%s[%d]", path, i)
		d.found.lines[at] = item.Line
		d.decode(item, v.Index(i), at, tag)
	}
}

func (d *decoder) decodeStruct(n *yaml.Node, v reflect.Value, path string) {
	fields := map[string]reflect.StructField{}
	for _, f := range slices.DeleteFunc(reflect.VisibleFields(v.Type()), func(f reflect.StructField) bool { return !f.IsExported() }) {
		fields[f.Tag.Get("yaml")] = f
		if n.Kind == yaml.ScalarNode && f.Tag.Get("short") != "" {
			d.decode(n, v.FieldByIndex(f.Index), path, f.Tag)
			return
		}
	}
	if what, ok := map[yaml.Kind]string{yaml.ScalarNode: "one value", yaml.SequenceNode: "a list"}[n.Kind]; ok && path != "" {
		d.found.add(path, "takes keys, not %s; write {%s: ...}", what, v.Type().Field(0).Tag.Get("yaml"))
		return
	}
	for _, e := range d.entries(n, path) {
		if f, ok := fields[e.key.Value]; ok {
			d.decode(e.value, v.FieldByIndex(f.Index), d.enter(path, e.key), f.Tag)
		} else if _, secret := fields["password"]; secret && isNull(e.value) && !strings.Contains(e.key.Value, ":") {
			// It may be the rest of a password.
			d.found.addAt(e.key.Line, path+": has a key with no value; put quotes round any value that has a comma in it")
		} else {
			d.found.addAt(e.key.Line, unknownKey(e.key.Value, path, fields))
		}
	}
}

func unknownKey(key, path string, fields map[string]reflect.StructField) string {
	where := "under " + path
	if path == "" {
		where = "at the top level"
	}
	if name, _, ok := strings.Cut(key, ":"); ok {
		// The rest may be a password.
		return fmt.Sprintf("unknown key starting %q %s; a key needs a space after its colon", name+":", where)
	}
	known := slices.Sorted(maps.Keys(fields))
	if homes := slices.DeleteFunc(slices.Clone(known), func(name string) bool { return !hasKey(fields[name].Type, key) }); len(homes) > 0 {
		return fmt.Sprintf("unknown key %q %s; it belongs under %s", key, where, strings.Join(homes, " or "))
	}
	return fmt.Sprintf("unknown key %q %s; %s", key, where, suggest(key, known))
}

func hasKey(t reflect.Type, key string) bool {
	if t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	return t.Kind() == reflect.Struct && slices.ContainsFunc(reflect.VisibleFields(t), func(f reflect.StructField) bool { return f.Tag.Get("yaml") == key })
}

type entry struct{ key, value *yaml.Node }

// entries lists a mapping's own entries, then those it takes in with "<<".
func (d *decoder) entries(n *yaml.Node, path string) []entry {
	if n.Kind != yaml.MappingNode {
		d.found.add(path, `expected "key: value" lines here; check the indentation and the space after each colon`)
		return nil
	}
	var own, merged []entry
	seen := map[string]int{}
	for pair := range slices.Chunk(n.Content, 2) {
		switch key := pair[0]; {
		case key.ShortTag() == "!!merge":
			merged = append(merged, d.merge(pair[1], path)...)
		case seen[key.Value] != 0:
			name, _, _ := strings.Cut(key.Value, ":")
			d.found.addAt(key.Line, fmt.Sprintf("%q is given twice, first on line %d; remove one", name, seen[key.Value]))
		default:
			seen[key.Value] = key.Line
			own = append(own, entry{key, pair[1]})
		}
	}
	for _, e := range merged {
		if seen[e.key.Value] == 0 {
			seen[e.key.Value] = e.key.Line
			own = append(own, e)
		}
	}
	return own
}

func (d *decoder) merge(n *yaml.Node, path string) (merged []entry) {
	if n = d.follow(n); n == nil {
		return nil
	}
	if n.Kind != yaml.SequenceNode {
		d.nodes += len(n.Content)
		return d.entries(n, path)
	}
	for _, item := range n.Content {
		merged = append(merged, d.merge(item, path)...)
	}
	return merged
}
