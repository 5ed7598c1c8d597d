package config

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode"
)

// maxSuspects bounds how often a broken file is read again.
const maxSuspects = 20

var markdownFence = regexp.MustCompile("^\\s*(```|~~~)")

// An oddity is a character from a web page or a word processor, and what it stands for.
type oddity struct{ name, plain string }

var oddities = map[rune]oddity{
	'\u00a0': {"a no-break space", " "}, '\u200b': {"a zero-width space", ""}, '\ufeff': {"a byte-order mark", ""},
	'\u2018': {"a curly quote", "'"}, '\u2019': {"a curly quote", "'"}, '\u201c': {"a curly quote", `"`}, '\u201d': {"a curly quote", `"`},
	'\uff1a': {"a full-width colon", ":"}, '\uff0c': {"a full-width comma", ","}, '\u2212': {"a minus sign", "-"}, '\u2022': {"a bullet", "-"},
}

func oddityOf(r rune) (o oddity, isOdd bool) {
	switch o, isOdd = oddities[r]; {
	case isOdd || r <= unicode.MaxASCII:
		return o, isOdd
	case unicode.IsSpace(r):
		return oddity{"an unusual space", " "}, true
	case unicode.Is(unicode.Pd, r):
		return oddity{"a typographic dash", "-"}, true
	}
	return oddity{"an invisible character", ""}, unicode.Is(unicode.Cf, r)
}

// mend returns a line as it was probably meant, and what to say of it if that differs.
func mend(line string) (mended, problem string) {
	if markdownFence.MatchString(line) {
		return "", "this line is a Markdown fence (" + markdownFence.FindStringSubmatch(line)[1] + "); remove it"
	}
	var out strings.Builder
	for _, r := range line {
		o, isOdd := oddityOf(r)
		if !isOdd {
			out.WriteRune(r)
			continue
		}
		out.WriteString(o.plain)
		remedy := cmp.Or(map[string]string{"": "remove it", " ": "retype it as a plain one"}[o.plain], "retype it as "+o.plain)
		problem = cmp.Or(problem, fmt.Sprintf("this line has %s (%U); %s", o.name, r, remedy))
	}
	return out.String(), problem
}

// readPasted returns read's error, unless that comes from something that pasting has brought in. YAML
// takes such a character for text, and fails further on. A line is blamed only if mending it changes
// the outcome, since a password or a comment may hold any character.
func readPasted(file string, text []byte, read func(text []byte) error) error {
	err := read(text)
	if err == nil {
		return nil
	}
	lines := strings.Split(string(text), "\n")
	mended, suspects := slices.Clone(lines), []problem(nil)
	for i, line := range lines {
		if better, what := mend(line); what != "" && strings.ToValidUTF8(line, "") == line {
			mended[i], suspects = better, append(suspects, problem{i + 1, what})
		}
	}
	if suspects == nil {
		return err
	}
	outcome := func() string { return fmt.Sprint(read([]byte(strings.Join(mended, "\n")))) }
	best, found := outcome(), &problems{file: file}
	for _, s := range suspects[:min(len(suspects), maxSuspects)] {
		i := s.line - 1
		better := mended[i]
		if mended[i] = lines[i]; outcome() != best {
			found.list = append(found.list, s)
		}
		mended[i] = better
	}
	if found.list == nil {
		return err
	}
	return found.err()
}
