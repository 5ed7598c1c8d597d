package mcwire

import (
	"bytes"
)

// NextListed returns the length of the line at the start of lru_crawler's output, or 0 if it is not
// all there yet. It reports whether the line is about an item. Any other is the last.
func NextListed(in []byte) (n int, isItem bool, err error) {
	n = bytes.IndexByte(in[:min(len(in), maxReplyLine)], '\n') + 1
	if n == 0 && len(in) >= maxReplyLine {
		return 0, false, ErrMalformed
	}
	return n, bytes.HasPrefix(in[:n], []byte("key=")) || bytes.HasPrefix(in[:n], []byte("mg ")), nil
}

// ListedKey returns the key in a line of metadump, mgdump or stats cachedump, if that key has only
// letters, digits and colons. Any other may still be encoded.
func ListedKey(line []byte) []byte {
	line = bytes.TrimRight(line, "\r\n")
	if escaped, ok := bytes.CutPrefix(word(line, 0), []byte("key=")); ok {
		return bytes.ReplaceAll(escaped, []byte("%3A"), []byte(":"))
	}
	return word(line, 1)
}
