package redis

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// A note is the description of a function, in a library of its own. That is persisted and
// replicated like a key, but is neither evicted, flushed nor counted. A shard that is too full to
// load a library has the note in a key instead.
var notes = []migrate.Note{migrate.RecordNote, migrate.MarkNote}

func noteKey(note migrate.Note) string { return migrate.OwnKeyPrefix + string(note) }

// Notes finds none on a server that lacks or denies the commands, where no migration can have been.
func (st *store) Notes(ctx context.Context, shard *topology.Shard) (map[migrate.Note]string, error) {
	// MEMORY USAGE, unlike a read, adds no miss to the server's statistics.
	replies, err := st.ask(ctx, shard, func(c *conn) *pipeline {
		return c.in(migrate.LastDB).add("FUNCTION", "LIST", "LIBRARYNAME", "ringproxy_*").
			add("MEMORY", "USAGE", noteKey(notes[0])).add("MEMORY", "USAGE", noteKey(notes[1]))
	})
	var inKeys resp.Value
	if err == nil && (!replies[2].IsNull() || !replies[3].IsNull()) {
		var more []resp.Value
		if more, err = st.ask(ctx, shard, func(c *conn) *pipeline { return c.in(migrate.LastDB).add("MGET", noteKey(notes[0]), noteKey(notes[1])) }); err == nil {
			replies, inKeys = append(replies, more...), more[1]
		}
	}
	if err != nil {
		return nil, err
	}
	if i := slices.IndexFunc(replies, isPassing); i >= 0 {
		return nil, failure("FUNCTION LIST", replies[i])
	}
	texts := map[migrate.Note]string{}
	for i, note := range notes {
		for library := range replies[1].All() {
			if library.Get("library_name").String() == note.Library() {
				texts[note] = library.Get("functions").At(0).Get("description").String()
			}
		}
		if text := inKeys.At(i).String(); text != "" {
			texts[note] = text
		}
	}
	return texts, nil
}

func (st *store) SetNote(ctx context.Context, shard *topology.Shard, note migrate.Note, text string) error {
	code := ""
	if text != "" {
		code = fmt.Sprintf("#!lua name=%s\nredis.register_function{function_name='%[1]s', description=%s, callback=function() end}", note.Library(), luaString(text))
	}
	source := "redis.call('DEL', KEYS[1])"
	if err := st.SetLibrary(ctx, shard, note.Library(), code); errors.Is(err, migrate.ErrFull) {
		source = "redis.call('SET', KEYS[1], ARGV[2])"
	} else if err != nil {
		return err
	}
	_, err := st.demand(ctx, shard, "EVAL", func(c *conn) *pipeline {
		return script(selectFirst+source, []string{noteKey(note)}, c.db(migrate.LastDB), text)
	})
	return err
}

func luaString(text string) string {
	var quoted strings.Builder
	for _, c := range []byte(text) {
		if c < ' ' || c > '~' || c == '\'' || c == '\\' {
			quoted.WriteString(`\` + strconv.Itoa(1000 + int(c))[1:])
		} else {
			quoted.WriteByte(c)
		}
	}
	return "'" + quoted.String() + "'"
}

func (st *store) Libraries(ctx context.Context, shard *topology.Shard) (map[string]string, error) {
	list, err := st.do(ctx, shard, "FUNCTION", "LIST", "WITHCODE")
	libraries := map[string]string{}
	for library := range list.All() {
		if name := library.Get("library_name").String(); !topology.IsOwnLibrary(name) {
			libraries[name] = library.Get("library_code").String()
		}
	}
	return libraries, err
}

func (st *store) SetLibrary(ctx context.Context, shard *topology.Shard, name, code string) error {
	if code != "" {
		_, err := st.do(ctx, shard, "FUNCTION", "LOAD", "REPLACE", code)
		return err
	}
	replies, err := st.ask(ctx, shard, func(*conn) *pipeline { return command("FUNCTION", "DELETE", name) })
	if err != nil || replies[0].HasCode("ERR Library not found") {
		return err
	}
	return failure("FUNCTION", replies[0])
}
