package mcwire

import (
	"bytes"
	"math"
	"slices"
	"strconv"
)

var (
	replyError     = []byte("ERROR\r\n")
	replyOK        = []byte("OK\r\n")
	replyEnd       = []byte("END\r\n")
	replyBadFormat = []byte("CLIENT_ERROR bad command line format\r\n")
	replyBadTime   = []byte("CLIENT_ERROR invalid exptime argument\r\n")
	replyBadDelta  = []byte("CLIENT_ERROR invalid numeric delta argument\r\n")
	replyBadDelete = []byte("CLIENT_ERROR bad command line format.  Usage: delete <key> [noreply]\r\n")
	replyBadLine   = []byte("CLIENT_ERROR bad command line\r\n")
	replyBadDetail = []byte("CLIENT_ERROR usage: stats detail on|off|dump\r\n")
	replyLongLine  = []byte("CLIENT_ERROR line too long\r\n")
)

// A textCommand is one command's syntax. Its parse function fills in the request
// from the words, and returns the size of the data that follows the line, with its
// line end.
type textCommand struct {
	name               string
	minWords, maxWords int
	parse              func(r *Request) (data int)
}

const anyNumber = math.MaxInt

var textCommands = map[string]*textCommand{}

func init() {
	add := func(minWords, maxWords int, parse func(*Request) int, names ...string) {
		for _, name := range names {
			textCommands[name] = &textCommand{name, minWords, maxWords, parse}
		}
	}
	add(2, anyNumber, (*Request).retrieval, "get", "gets", "gat", "gats")
	add(5, 6, (*Request).storage, "set", "add", "replace", "append", "prepend")
	add(6, 7, (*Request).storage, "cas")
	add(2, 4, (*Request).deletion, "delete")
	add(3, 4, (*Request).keyAndNumber, "incr", "decr", "touch")
	add(1, 3, (*Request).flushAll, "flush_all")
	add(2, 3, (*Request).verbosity, "verbosity")
	add(1, anyNumber, (*Request).stats, "stats")
	add(3, 3, (*Request).crawler, "lru_crawler")
	add(1, anyNumber, func(r *Request) int { r.Op = Version; return 0 }, "version")
	add(1, anyNumber, func(r *Request) int { r.Op, r.Close = Answer, true; return 0 }, "quit")
	add(1, anyNumber, func(r *Request) int { r.Op, r.Reply = Answer, replyNoop; return 0 }, "mn")
	add(2, anyNumber, (*Request).meta, "mg", "ms", "md", "ma")
	add(1, anyNumber, (*Request).meta, "me")
}

// A TextParser splits one connection's input into text and meta requests. The zero
// value is ready for use.
type TextParser struct {
	searched int // bytes known to hold no line end
	need     int // the length of the request whose data is awaited
}

// Parse reads the request at the start of in and returns its length, or 0 if it is
// not all there yet.
func (p *TextParser) Parse(in []byte, r *Request) int {
	if len(in) < p.need {
		return 0
	}
	end := bytes.IndexByte(in[p.searched:], '\n')
	if p.searched += end; end < 0 {
		p.searched = len(in)
	}
	if p.searched > MaxLine && !isRetrieval(in) {
		r.reset()
		r.Reply, r.Close = replyLongLine, true
		return MaxLine
	}
	if end < 0 {
		return 0
	}
	r.reset()
	start := p.searched + 1
	if p.need = start + r.parseLine(in[:p.searched]); len(in) < p.need {
		return 0
	}
	n := p.need
	if *p = (TextParser{}); r.Op == Forward && n > start {
		if bytes.Equal(r.wire, in[:start]) {
			r.Wire = in[:n]
		} else {
			r.wire = append(r.wire, in[start:n]...)
			r.Wire = r.wire
		}
	}
	return n
}

// Needs follows a Parse that returned 0. It returns how long the request says that it is, or 0.
func (p *TextParser) Needs() int { return p.need }

func isRetrieval(in []byte) bool {
	name, _, _ := bytes.Cut(bytes.TrimLeft(in[:100], " "), []byte(" "))
	return string(name) == "get" || string(name) == "gets" || string(name) == "gat" || string(name) == "gats"
}

func (r *Request) parseLine(line []byte) (data int) {
	if n := len(line); n > 1 && line[n-1] == '\r' {
		line = line[:n-1]
	}
	if nul := bytes.IndexByte(line, 0); nul >= 0 { // memcached reads no further
		line = line[:nul]
	}
	for len(line) > 0 {
		n := bytes.IndexByte(line, ' ')
		if n < 0 {
			n = len(line)
		}
		if n > 0 {
			r.words = append(r.words, line[:n])
		}
		line = line[min(n+1, len(line)):]
	}
	if len(r.words) == 0 {
		return r.refuse(replyError)
	}
	command := textCommands[string(r.words[0])]
	if command == nil {
		if bytes.HasPrefix(r.words[len(r.words)-1], []byte("HTTP/")) {
			r.Op = HTTP
		}
		return r.refuse(replyError)
	}
	if r.Name = command.name; len(r.words) < command.minWords || len(r.words) > command.maxWords {
		return r.refuse(replyError)
	}
	return command.parse(r)
}

func (r *Request) refuse(reply []byte) (data int) {
	r.Reply = reply
	return 0
}

// send makes the words the line to send.
func (r *Request) send(op Op, words [][]byte) {
	for _, word := range words {
		r.wire = append(append(r.wire, word...), ' ')
	}
	r.wire = append(r.wire[:len(r.wire)-1], '\r', '\n')
	r.Op, r.Wire = op, r.wire
}

func (r *Request) forward(words [][]byte) {
	r.Keys = append(r.Keys, words[1])
	r.send(Forward, words)
}

// noreply notes whether the last word asks for no reply. Only words that have been
// checked are sent on, so the shard never sees that word last.
func (r *Request) noreply() bool {
	if string(r.words[len(r.words)-1]) == "noreply" {
		r.Quiet = Silent
	}
	return r.Quiet == Silent
}

// The numbers are read more strictly than memcached's versions agree on.

func isUnsigned(word []byte, bits int) bool {
	_, err := strconv.ParseUint(string(bytes.TrimPrefix(word, []byte("+"))), 10, bits)
	return err == nil
}

func isTime(word []byte) bool {
	_, err := strconv.ParseInt(string(word), 10, 32)
	return err == nil
}

// dataSize returns 0 for a length that is not one.
func dataSize(word []byte) int {
	n, err := strconv.ParseInt(string(word), 10, 32)
	if err != nil || n < 0 || n > math.MaxInt32-2*MaxLine {
		return 0
	}
	return int(n) + 2
}

func (r *Request) retrieval() int {
	head := 1
	if r.IsRepeatable = r.Name[1] != 'a'; !r.IsRepeatable {
		if head = 2; !isTime(r.words[1]) {
			return r.refuse(replyBadTime)
		}
	}
	for _, key := range r.words[head:] {
		if len(key) > maxKey {
			return r.refuse(replyBadFormat)
		}
		r.Keys = append(r.Keys, key)
	}
	if len(r.Keys) == 0 {
		r.Op, r.Reply = Answer, replyEnd
		return 0
	}
	r.send(Retrieve, r.words[:head])
	r.Wire = r.Wire[:len(r.Wire)-2]
	return 0
}

func (r *Request) storage() int {
	r.noreply()
	words := r.words[:5]
	if r.Name == "cas" {
		words = r.words[:6]
	}
	size := dataSize(words[4])
	if len(words[1]) > maxKey || !isUnsigned(words[2], 32) || !isTime(words[3]) || size == 0 || r.Name == "cas" && !isUnsigned(words[5], 64) {
		return r.refuse(replyBadFormat)
	}
	r.forward(words)
	return size
}

func (r *Request) deletion() int {
	if n := len(r.words); n > 2 {
		zero, quiet := string(r.words[2]) == "0", r.noreply()
		if !zero && !quiet || n == 4 && zero != quiet {
			return r.refuse(replyBadDelete)
		}
	}
	if len(r.words[1]) > maxKey {
		return r.refuse(replyBadFormat)
	}
	r.forward(r.words[:2])
	return 0
}

func (r *Request) keyAndNumber() int {
	switch r.noreply(); {
	case len(r.words[1]) > maxKey:
		return r.refuse(replyBadFormat)
	case r.Name == "touch" && !isTime(r.words[2]):
		return r.refuse(replyBadTime)
	case r.Name != "touch" && !isUnsigned(r.words[2], 64):
		return r.refuse(replyBadDelta)
	}
	r.forward(r.words[:3])
	return 0
}

func (r *Request) flushAll() int {
	words := r.words
	if r.noreply() {
		words = words[:len(words)-1]
	}
	if len(words) > 1 && !isTime(words[1]) {
		return r.refuse(replyBadTime)
	}
	r.send(Flush, words[:min(2, len(words))])
	return 0
}

// verbosity changes nothing: a shard's log is its operator's.
func (r *Request) verbosity() int {
	if r.noreply(); !isUnsigned(r.words[1], 32) {
		return r.refuse(replyBadFormat)
	}
	r.Op, r.Reply = Answer, replyOK
	return 0
}

func (r *Request) stats() int {
	words, group := r.words[:min(2, len(r.words))], ""
	if len(words) > 1 {
		group = string(words[1])
	}
	switch {
	case group == "detail":
		if words = r.words[:min(3, len(r.words))]; !isStatsGroup(bytes.Join(words[1:], []byte(" "))) {
			return r.refuse(replyBadDetail)
		}
	case group == "cachedump" && len(r.words) < 4:
		return r.refuse(replyBadLine)
	case group == "cachedump":
		if words = r.words[:4]; !isUnsigned(words[2], 32) || !isUnsigned(words[3], 32) {
			return r.refuse(replyBadFormat)
		}
	case group != "" && !isStatsGroup(words[1]):
		return r.refuse(replyError)
	}
	r.Keys = append(r.Keys, words[1:]...)
	r.send(Stats, words)
	return 0
}

// isStatsGroup leaves out the groups that are about one server's connections.
func isStatsGroup(name []byte) bool {
	return slices.Contains([]string{"items", "slabs", "settings", "sizes", "extstore", "reset", "detail on", "detail off", "detail dump"}, string(name))
}

// crawler refuses the forms that would change a shard's settings.
func (r *Request) crawler() int {
	if form := string(r.words[1]); form != "metadump" && form != "mgdump" {
		return r.refuse(replyError)
	}
	r.Keys = append(r.Keys, r.words[1])
	r.send(List, r.words)
	return 0
}
