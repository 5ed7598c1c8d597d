package resp

import (
	"bytes"
	"iter"
)

// A Value is one whole reply in its wire form, as a Scanner has accepted it. Its
// methods read it in place. They give zero values for a Value of another type,
// and for the empty Value, which stands for one that is missing.
type Value []byte

// Kind is the byte that gives the value's type.
func (v Value) Kind() byte {
	if len(v) == 0 {
		return 0
	}
	return v[0]
}

// IsError reports whether v is an error reply.
func (v Value) IsError() bool { return v.Kind() == '-' || v.Kind() == '!' }

// HasCode reports whether v is an error whose text starts with code.
func (v Value) HasCode(code string) bool {
	return v.IsError() && bytes.HasPrefix(v.Text(), []byte(code))
}

// IsNull reports whether v is a null of either protocol version.
func (v Value) IsNull() bool {
	return v.Kind() == '_' || (v.Kind() == '$' || v.Kind() == '*') && v[1] == '-'
}

// split returns what follows the type byte on the first line, and what follows
// that line.
func (v Value) split() (header, body []byte) {
	end := bytes.Index(v, []byte("\r\n"))
	if end < 1 {
		return nil, nil
	}
	return v[1:end], v[end+2:]
}

// Text is the content of a scalar, without a verbatim string's format prefix.
func (v Value) Text() []byte {
	header, body := v.split()
	switch v.Kind() {
	case '+', '-', ':', ',', '#', '(':
		return header
	case '$', '!':
		return body[:max(0, len(body)-2)]
	case '=':
		return body[min(4, len(body)-2) : len(body)-2]
	}
	return nil
}

// String is Text as a string.
func (v Value) String() string { return string(v.Text()) }

// Int reads an integer, or a string that holds one.
func (v Value) Int() (int64, bool) { return ParseInt(v.Text()) }

// Items returns the number of values in an aggregate, counting a map's keys and
// values alike, and those values end to end.
func (v Value) Items() (n int, body []byte) {
	header, body := v.split()
	count, _ := ParseInt(header)
	switch v.Kind() {
	case '*', '~', '>':
		return int(max(count, 0)), body
	case '%':
		return 2 * int(count), body
	}
	return 0, nil
}

// All yields the values in an aggregate.
func (v Value) All() iter.Seq[Value] {
	return func(yield func(Value) bool) {
		for n, body := v.Items(); n > 0; n-- {
			var item Value
			if item, body = Next(body); !yield(item) {
				return
			}
		}
	}
}

// At returns value i of an aggregate.
func (v Value) At(i int) Value {
	for item := range v.All() {
		if i--; i < 0 {
			return item
		}
	}
	return nil
}

// Pairs yields the entries of a map, or of the flat array that stands for one in
// RESP2.
func (v Value) Pairs() iter.Seq2[Value, Value] {
	return func(yield func(key, value Value) bool) {
		for n, body := v.Items(); n > 1; n -= 2 {
			var key, value Value
			key, body = Next(body)
			if value, body = Next(body); !yield(key, value) {
				return
			}
		}
	}
}

// Get returns the entry of a map with the given key.
func (v Value) Get(key string) Value {
	for k, value := range v.Pairs() {
		if string(k.Text()) == key {
			return value
		}
	}
	return nil
}

// Next splits the first value off values that lie end to end.
func Next(values []byte) (first Value, rest []byte) {
	var s Scanner
	n, _ := s.Scan(values)
	return values[:n], values[n:]
}
