package resp

import "bytes"

// ParseInt reads an integer as strictly as Redis does: no plus sign, spaces or
// leading zeros.
func ParseInt(b []byte) (int64, bool) {
	negative := len(b) > 0 && b[0] == '-'
	if negative {
		b = b[1:]
	}
	if len(b) == 0 || len(b) > 19 || b[0] == '0' && (negative || len(b) > 1) {
		return 0, false
	}
	var n uint64
	for _, c := range b {
		if c < '0' || c > '9' {
			return 0, false
		}
		n = n*10 + uint64(c-'0')
	}
	if negative {
		return -int64(n), n <= 1<<63
	}
	return int64(n), n < 1<<63
}

// Is reports whether arg is the keyword, as Redis decides it: in any ASCII case,
// and ignoring everything from a NUL on.
func Is(arg []byte, keyword string) bool {
	n := len(keyword)
	if len(arg) < n || len(arg) > n && arg[n] != 0 {
		return false
	}
	for i := range n {
		if lower(arg[i]) != lower(keyword[i]) {
			return false
		}
	}
	return true
}

// lower returns an ASCII letter in lower case, and any other byte as it is.
func lower(c byte) byte {
	if c-'A' <= 'Z'-'A' {
		return c + 'a' - 'A'
	}
	return c
}

// Quote returns an argument as Redis quotes it in an error: up to a NUL, and no
// more than limit bytes.
func Quote(arg []byte, limit int) string {
	text, _, _ := bytes.Cut(arg[:min(len(arg), limit)], []byte{0})
	return "'" + string(text) + "'"
}
