package resp

import (
	"strconv"

	"github.com/tidwall/redcon"
)

// A Version is a version of the protocol: 2 or 3.
type Version uint8

// The two versions.
const (
	V2 Version = 2
	V3 Version = 3
)

// AppendHeader appends the line that opens an aggregate or a bulk string.
func AppendHeader(dst []byte, kind byte, n int) []byte {
	return append(strconv.AppendInt(append(dst, kind), int64(n), 10), '\r', '\n')
}

// AppendArray appends the header of an array of n values.
func AppendArray(dst []byte, n int) []byte { return redcon.AppendArray(dst, n) }

// AppendInt appends an integer.
func AppendInt(dst []byte, n int64) []byte { return redcon.AppendInt(dst, n) }

// AppendError appends an error, with any line end in text turned into a space.
func AppendError(dst []byte, text string) []byte { return redcon.AppendError(dst, text) }

// AppendBulk appends a bulk string.
func AppendBulk[T string | []byte](dst []byte, text T) []byte {
	return append(append(AppendHeader(dst, '$', len(text)), text...), '\r', '\n')
}

// AppendCommand appends an array of bulk strings.
func AppendCommand[T string | []byte](dst []byte, args ...T) []byte {
	dst = AppendArray(dst, len(args))
	for _, arg := range args {
		dst = AppendBulk(dst, arg)
	}
	return dst
}

// Command returns a command's wire form.
func Command(args ...string) []byte { return AppendCommand(nil, args...) }

// AppendNull appends a missing string.
func (v Version) AppendNull(dst []byte) []byte {
	if v == V3 {
		return append(dst, "_\r\n"...)
	}
	return redcon.AppendNull(dst)
}

// AppendNullArray appends a missing array.
func (v Version) AppendNullArray(dst []byte) []byte {
	if v == V3 {
		return v.AppendNull(dst)
	}
	return AppendArray(dst, -1)
}

// PushKind is the type byte of a message that answers no request.
func (v Version) PushKind() byte {
	if v == V3 {
		return '>'
	}
	return '*'
}

// AppendMap appends the header of a map of n entries.
func (v Version) AppendMap(dst []byte, n int) []byte {
	if v == V3 {
		return AppendHeader(dst, '%', n)
	}
	return AppendArray(dst, 2*n)
}

// AppendSet appends the header of a set of n values.
func (v Version) AppendSet(dst []byte, n int) []byte {
	if v == V3 {
		return AppendHeader(dst, '~', n)
	}
	return AppendArray(dst, n)
}

// AppendText appends text meant for people, such as INFO's.
func (v Version) AppendText(dst, text []byte) []byte {
	if v == V3 {
		dst = append(AppendHeader(dst, '=', len(text)+4), "txt:"...)
		return append(append(dst, text...), '\r', '\n')
	}
	return AppendBulk(dst, text)
}
