package rights

import "strings"

// match reports whether a text fits one of Redis's patterns. It takes time in proportion to their two lengths multiplied.
func match(pattern string, text []byte) bool {
	p, t, afterStar, starText := 0, 0, -1, 0
	for t < len(text) {
		if p < len(pattern) && pattern[p] == '*' {
			p++
			afterStar, starText = p, t
			if p == len(pattern) {
				return true
			}
		} else if next, fits := matchByte(pattern, p, text[t]); fits {
			p, t = next, t+1
		} else if afterStar >= 0 {
			starText++
			p, t = afterStar, starText
		} else {
			return false
		}
	}
	return strings.Trim(pattern[p:], "*") == ""
}

// matchByte returns the end of the pattern's element at p.
func matchByte(pattern string, p int, c byte) (end int, fits bool) {
	switch {
	case p == len(pattern):
		return p, false
	case pattern[p] == '?':
		return p + 1, true
	case pattern[p] == '[':
		return matchClass(pattern, p+1, c)
	case pattern[p] == '\\' && p+1 < len(pattern):
		p++
	}
	return p + 1, pattern[p] == c
}

func matchClass(pattern string, p int, c byte) (end int, fits bool) {
	isNegated := strings.HasPrefix(pattern[p:], "^")
	if isNegated {
		p++
	}
	for ; p < len(pattern) && pattern[p] != ']'; p++ {
		low, high := pattern[p], pattern[p]
		if low == '\\' && p+1 < len(pattern) {
			p++
			low, high = pattern[p], pattern[p]
		} else if p+2 < len(pattern) && pattern[p+1] == '-' {
			p += 2
			low, high = min(low, pattern[p]), max(low, pattern[p])
		}
		fits = fits || low <= c && c <= high
	}
	return min(p+1, len(pattern)), fits != isNegated
}

// literalStart returns what all the texts that fit a pattern start with.
func literalStart(pattern []byte) []byte {
	for i, c := range pattern {
		if strings.IndexByte(`*?[\`, c) >= 0 {
			return pattern[:i]
		}
	}
	return pattern
}
