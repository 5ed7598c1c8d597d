package redis

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/resp"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// A note is the description of a function, in a library of its own. That is persisted and
// replicated like a key, but is neither evicted, flushed nor counted. A shard that has no functions, or
// is too full to load one, has the note in a key instead.
var notes = []migrate.Note{migrate.RecordNote, migrate.MarkNote}

func (s *server) noteKey(note migrate.Note) string { return s.own(migrate.OwnKeyPrefix + string(note)) }

// Notes finds none on a server that denies the commands, where no migration can have been.
func (st *store) Notes(ctx context.Context, shard *topology.Shard) (map[migrate.Note]string, error) {
	return onFirst(ctx, st, shard, func(s *server) (map[migrate.Note]string, error) { return s.notes(ctx) })
}

func (s *server) notes(ctx context.Context) (map[migrate.Note]string, error) {
	// MEMORY USAGE, unlike a read, adds no miss to the server's statistics.
	replies, err := s.send(ctx, s.timeout, s.in(migrate.LastDB).add("FUNCTION", "LIST", "LIBRARYNAME", "ringproxy_*").
		add("MEMORY", "USAGE", s.noteKey(notes[0])).add("MEMORY", "USAGE", s.noteKey(notes[1])))
	var inKeys resp.Value
	if err == nil && (!replies[2].IsNull() || !replies[3].IsNull()) {
		var more []resp.Value
		if more, err = s.send(ctx, s.timeout, s.in(migrate.LastDB).add("MGET", s.noteKey(notes[0]), s.noteKey(notes[1]))); err == nil {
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
	source := "redis.call('DEL', ARGV[2])"
	if err := st.SetLibrary(ctx, shard, note.Library(), code); errors.Is(err, migrate.ErrFull) || errors.Is(err, migrate.ErrLacking) {
		source = evenIfFull + "redis.call('SET', ARGV[2], ARGV[3])"
	} else if err != nil {
		return err
	}
	_, err := onFirst(ctx, st, shard, func(s *server) (resp.Value, error) {
		return s.do(ctx, s.script(source, migrate.LastDB, s.noteKey(note), text)...)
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

// Libraries finds none on a server that has no functions.
func (st *store) Libraries(ctx context.Context, shard *topology.Shard) (map[string]string, error) {
	each, err := onEach(ctx, st, shard, func(s *server) (map[string]string, error) {
		list, err := s.do(ctx, "FUNCTION", "LIST", "WITHCODE")
		libraries := map[string]string{}
		for library := range list.All() {
			if name := library.Get("library_name").String(); !topology.IsOwnLibrary(name) {
				libraries[name] = library.Get("library_code").String()
			}
		}
		if errors.Is(err, migrate.ErrLacking) {
			err = nil
		}
		return libraries, err
	})
	if err != nil {
		return nil, err
	}
	if slices.ContainsFunc(each, func(libraries map[string]string) bool { return !maps.Equal(libraries, each[0]) }) {
		return nil, errors.New("its masters have different function libraries; give them all the same")
	}
	return each[0], nil
}

func (st *store) SetLibrary(ctx context.Context, shard *topology.Shard, name, code string) error {
	_, err := onEach(ctx, st, shard, func(s *server) (resp.Value, error) {
		if code != "" {
			return s.do(ctx, "FUNCTION", "LOAD", "REPLACE", code)
		}
		replies, err := s.send(ctx, s.timeout, command("FUNCTION", "DELETE", name))
		if err != nil || replies[0].HasCode("ERR Library not found") || isLacking(replies[0]) {
			return nil, err
		}
		return nil, failure("FUNCTION", replies[0])
	})
	if errors.Is(err, migrate.ErrLacking) {
		return fmt.Errorf("it cannot hold the function library %q: %w", name, err)
	}
	return err
}
