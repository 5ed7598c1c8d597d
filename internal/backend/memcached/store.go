package memcached

import (
	"bytes"
	"context"
	"encoding/base64"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ringproxy/ringproxy/internal/backend/socket"
	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/topology"
)

const (
	maxKey = 250
	// maxLine is above the length of any line of a reply.
	maxLine = 8 << 10
)

// A memcached connection speaks the protocol of its first byte.
type connKey struct {
	shard  *topology.Shard
	binary bool
}

type store struct {
	timeout time.Duration
	conns   map[connKey]*socket.Conn
	taken   map[*topology.Shard]takenLock
	// expiries has, for each shard, what a listing has said of the keys that only it can tell of.
	expiries map[*topology.Shard]map[string]expiry
}

func newStore(timeout time.Duration) *store {
	return &store{
		timeout: timeout, conns: map[connKey]*socket.Conn{},
		taken: map[*topology.Shard]takenLock{}, expiries: map[*topology.Shard]map[string]expiry{},
	}
}

func (st *store) IsCache() bool { return true }

func (st *store) Close() {
	for key := range st.conns {
		st.drop(key.shard)
	}
}

func (st *store) drop(shard *topology.Shard) {
	for _, key := range []connKey{{shard, false}, {shard, true}} {
		st.conns[key].Close()
		delete(st.conns, key)
	}
	delete(st.taken, shard) // another process would use its CAS number again
}

// nextLine frames a line, with the data that follows VA.
func nextLine(in []byte) (int, error) {
	end := bytes.IndexByte(in[:min(len(in), maxLine)], '\n') + 1
	if end == 0 && len(in) >= maxLine {
		return 0, fmt.Errorf("it sent a line of over %d bytes", maxLine)
	}
	if rest, ok := bytes.CutPrefix(in[:end], []byte("VA ")); ok {
		size, err := strconv.ParseUint(string(rest[:bytes.IndexAny(rest, " \r\n")]), 10, 30)
		if end += int(size) + len("\r\n"); err != nil {
			return 0, fmt.Errorf("it sent a value with the size %.20q", rest)
		}
	}
	if end > len(in) {
		return 0, nil
	}
	return end, nil
}

// talk uses one of a shard's connections, which are dropped if anything goes wrong.
func (st *store) talk(ctx context.Context, key connKey, use func(*socket.Conn) error) (err error) {
	if st.conns[key] == nil {
		framer := nextLine
		if key.binary {
			framer = nextPacket
		}
		if st.conns[key], err = socket.Dial(ctx, key.shard, st.timeout, framer); err != nil {
			return err
		}
	}
	if err = use(st.conns[key]); err != nil {
		st.drop(key.shard)
	}
	return err
}

func (st *store) stream(ctx context.Context, key connKey, requests []byte, take func([]byte) (bool, error)) error {
	return st.talk(ctx, key, func(c *socket.Conn) error { return c.Stream(ctx, st.timeout, requests, take) })
}

// An answer is a reply's line and any data.
type answer struct {
	code        string
	flags, data []byte
}

// flag returns what follows a flag's name, and whether the answer has it.
func (a answer) flag(name string) (value []byte, ok bool) {
	for end := len(a.flags); end > 0; { // from the last, since a key can come first
		start := bytes.LastIndexByte(a.flags[:end], ' ') + 1
		if word := a.flags[start:end]; len(word) >= len(name) && string(word[:len(name)]) == name {
			return word[len(name):], true
		}
		end = start - 1
	}
	return nil, false
}

func (a answer) number(name string) int64 {
	value, _ := a.flag(name)
	n, _ := strconv.ParseInt(string(value), 10, 64)
	return n
}

func (a answer) line() string { return strings.TrimSpace(a.code + " " + string(a.flags)) }

// codes saves an allocation for each of the usual answers.
var codes = map[string]string{"HD": "HD", "VA": "VA", "ME": "ME", "EN": "EN"}

func parseAnswer(reply []byte) (a answer) {
	line, data, _ := bytes.Cut(reply, []byte("\n"))
	code, flags, _ := bytes.Cut(bytes.TrimSuffix(line, []byte("\r")), []byte(" "))
	if a.code = codes[string(code)]; a.code == "" {
		a.code = string(code)
	}
	a.flags, a.data = flags, data[:max(len(data)-len("\r\n"), 0)]
	return a
}

// A pipeline is text commands that are sent together.
type pipeline struct {
	wire []byte
	n    int
}

// meta adds a meta command for any key that isMetaKey, with flags that may start with an ms's size.
func (p *pipeline) meta(command, key string, flags ...string) *pipeline {
	p.wire, p.n = append(append(p.wire, command...), ' '), p.n+1
	isText := isTextKey(key)
	if isText {
		p.wire = append(p.wire, key...)
	} else {
		p.wire = base64.StdEncoding.AppendEncode(p.wire, []byte(key))
	}
	for _, flag := range flags {
		p.wire = append(append(p.wire, ' '), flag...)
	}
	if !isText {
		p.wire = append(p.wire, " b"...)
	}
	p.wire = append(p.wire, "\r\n"...)
	return p
}

func (p *pipeline) set(key string, data []byte, flags string) *pipeline {
	p.meta("ms", key, strconv.Itoa(len(data)), flags)
	p.wire = append(append(p.wire, data...), "\r\n"...)
	return p
}

// pipelineFor has room for a short command on each key, and so many bytes of values.
func pipelineFor(keys, values int) *pipeline { return &pipeline{wire: make([]byte, 0, 48*keys+values)} }

func meta(command, key, flags string) *pipeline { return new(pipeline).meta(command, key, flags) }

func isTextKey(key string) bool {
	for i := range len(key) {
		if c := key[i]; c <= ' ' && (c == ' ' || c == '\r' || c == '\n' || c == 0) {
			return false
		}
	}
	return true
}

// isMetaKey is false for a key that only the binary protocol can name.
func isMetaKey(key string) bool {
	return isTextKey(key) || base64.StdEncoding.EncodedLen(len(key)) <= maxKey
}

// exchange returns a pipeline's answers, whose codes must be among those wanted. Any other ends
// the connection, since the server may have taken a value for commands.
func (st *store) exchange(ctx context.Context, shard *topology.Shard, p *pipeline, wanted ...string) (answers []answer, err error) {
	if p.n == 0 {
		return nil, nil
	}
	answers = make([]answer, 0, p.n)
	err = st.stream(ctx, connKey{shard: shard}, p.wire, func(reply []byte) (bool, error) {
		a := parseAnswer(reply)
		if answers = append(answers, a); !slices.Contains(wanted, a.code) {
			return false, &refusal{fmt.Sprintf("%.2s", p.wire), a.line()}
		}
		return len(answers) < p.n, nil
	})
	return answers, err
}

// A refusal is an answer that was not wanted.
type refusal struct{ command, line string }

func (r *refusal) Error() string {
	return fmt.Sprintf("it answered %s with: %.200q", r.command, r.line)
}

// aboutKeys turns a refusal of a command on users' items into one that may be about just one.
func aboutKeys(err error) error {
	r, ok := err.(*refusal) //nolint:errorlint // straight from exchange
	switch {
	case !ok:
		return err
	case strings.Contains(r.line, "out of memory"):
		return fmt.Errorf("%w: %w", migrate.ErrFull, migrate.Refused(r.command, r.line))
	}
	return migrate.Refused(r.command, r.line)
}
