package released

import (
	"cmp"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/admin"
)

func TestReleasedConfigKeysRemain(t *testing.T) {
	stillOffers(t, "config.txt", fieldsOf(reflect.TypeFor[config.Config](), "yaml", ""))
}

// The type is read and not a reply, since no one reply has every field.
func TestReleasedStatusFieldsRemain(t *testing.T) {
	stillOffers(t, "status.txt", fieldsOf(reflect.TypeFor[admin.Status](), "json", ""))
}

// fieldsOf gives the path and kind of each value in a type, as a format's tags name them.
func fieldsOf(t reflect.Type, format, path string) []string {
	switch t.Kind() {
	case reflect.Pointer:
		return fieldsOf(t.Elem(), format, path)
	case reflect.Slice:
		return fieldsOf(t.Elem(), format, path+"[]")
	case reflect.Map:
		return fieldsOf(t.Elem(), format, path+".*")
	case reflect.Struct:
		return fieldsOfStruct(t, format, path)
	}
	return []string{path + " " + kindOf(t)}
}

func fieldsOfStruct(t reflect.Type, format, path string) (lines []string) {
	for f := range t.Fields() {
		name, options, _ := strings.Cut(f.Tag.Get(format), ",")
		switch {
		case f.Anonymous && name == "":
			lines = append(lines, fieldsOf(f.Type, format, path)...)
		case f.IsExported() && name != "-":
			name = cmp.Or(name, f.Name)
			if strings.Contains(options, "omit") {
				name += "?" // a reader must allow for its absence
			}
			lines = append(lines, fieldsOf(f.Type, format, strings.TrimPrefix(path+"."+name, "."))...)
		}
		if f.Tag.Get("short") != "" { // its value may stand for the whole struct
			lines = append(lines, fieldsOf(f.Type, format, path)...)
		}
	}
	return lines
}

func kindOf(t reflect.Type) string {
	switch zero := reflect.Zero(t); {
	case t == reflect.TypeFor[time.Duration]():
		return "duration"
	case t == reflect.TypeFor[config.Size]():
		return "size"
	case zero.CanInt() || zero.CanUint():
		return "integer"
	case zero.CanFloat():
		return "number"
	}
	return t.Kind().String()
}
