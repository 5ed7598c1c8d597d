// Package rdb reads the parts of Redis's dump format that the proxy must look into. It does no I/O.
package rdb

import (
	"bytes"
	"encoding/binary"
	"hash/crc64"
	"math"
)

const (
	libraryOpcode = 245
	// A dump ends with the format's version, and then a checksum of all that comes before.
	versionSize, checksumSize = 2, 8
	// compressed is the first byte of a string in LZF.
	compressed = 0xc3
	// headSize is how much of a library is read to find its name.
	headSize = 64
)

var jones = crc64.MakeTable(0x95ac9329ac4bc9b5)

// WithoutLibraries takes some libraries out of the reply to FUNCTION DUMP. It returns a dump that
// it cannot read as it is.
func WithoutLibraries(dump []byte, isUnwanted func(name string) bool) []byte {
	end := len(dump) - versionSize - checksumSize
	if end < 0 {
		return dump
	}
	var kept []byte
	for rest := dump[:end]; len(rest) > 0; {
		head, size := readString(rest[1:])
		if rest[0] != libraryOpcode || size == 0 {
			return dump
		}
		line, _, _ := bytes.Cut(head, []byte("\n"))
		if name, ok := bytes.CutPrefix(line, []byte("#!lua name=")); !ok || !isUnwanted(string(name)) {
			kept = append(kept, rest[:1+size]...)
		}
		rest = rest[1+size:]
	}
	if len(kept) == end {
		return dump
	}
	kept = append(kept, dump[end:][:versionSize]...)
	// Package crc64 inverts the sum before and after, and Redis does not.
	return binary.LittleEndian.AppendUint64(kept, ^crc64.Update(math.MaxUint64, jones, kept))
}

// readString returns how a string starts, and its size in the dump, which is 0 if it is cut short.
func readString(in []byte) (head []byte, size int) {
	isCompressed := len(in) > 0 && in[0] == compressed
	if isCompressed {
		size = 1
	}
	length, n := readLength(in[size:])
	if size += n; n > 0 && isCompressed {
		_, n = readLength(in[size:]) // that of the plain text
		size += n
	}
	if n == 0 || length > uint64(len(in)-size) {
		return nil, 0
	}
	text := in[size:][:length]
	if size += len(text); isCompressed {
		text = expandHead(text)
	}
	return text[:min(len(text), headSize)], size
}

// readLength's size is 0 if there is none.
func readLength(in []byte) (length uint64, size int) {
	switch {
	case len(in) >= 1 && in[0] < 0x40:
		return uint64(in[0]), 1
	case len(in) >= 2 && in[0] < 0x80:
		return uint64(binary.BigEndian.Uint16(in) & 0x3fff), 2
	case len(in) >= 5 && in[0] == 0x80:
		return uint64(binary.BigEndian.Uint32(in[1:])), 5
	case len(in) >= 9 && in[0] == 0x81:
		return binary.BigEndian.Uint64(in[1:]), 9
	}
	return 0, 0
}

// expandHead undoes LZF, in which each piece is either bytes as they are or a copy of earlier ones.
func expandHead(in []byte) (head []byte) {
	for len(in) >= 2 && len(head) < headSize {
		copied, low := int(in[0]>>5), int(in[0]&0x1f)
		if in = in[1:]; copied == 0 {
			n := min(low+1, len(in))
			head, in = append(head, in[:n]...), in[n:]
			continue
		}
		if copied == 7 && len(in) >= 2 {
			copied, in = copied+int(in[0]), in[1:]
		}
		from := len(head) - 1 - low<<8 - int(in[0])
		if in = in[1:]; from < 0 {
			return nil
		}
		for i := range copied + 2 {
			head = append(head, head[from+i])
		}
	}
	return head
}
