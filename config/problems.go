package config

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// problems collects what is wrong with a configuration. A setting is named by its
// path, such as pools.cache.shards[1].addr.
type problems struct {
	file     string
	lines    map[string]int // of each path in the file
	list     []problem
	warnings []string
	// origins has, for a text that was made from the file, the file's line for each of its own.
	origins []int
}

type problem struct {
	line int
	text string
}

func (p *problems) add(path, format string, args ...any) {
	text := fmt.Sprintf(format, args...)
	if path != "" {
		text = path + ": " + text
	}
	p.addAt(p.line(path), text)
}

func (p *problems) warn(path, text string) {
	if text = path + ": " + text; p.file != "" {
		text = fmt.Sprintf("%s:%d: %s", p.file, p.origin(p.line(path)), text)
	}
	p.warnings = append(p.warnings, text)
}

func (p *problems) addAt(line int, text string) {
	p.list = append(p.list, problem{p.origin(line), text})
}

func (p *problems) origin(line int) int {
	if p.origins == nil {
		return line
	}
	return p.origins[min(line, len(p.origins))-1]
}

// line finds a setting, or the nearest one around it if it is missing.
func (p *problems) line(path string) int {
	for path != "" && p.lines[path] == 0 {
		path = path[:max(0, strings.LastIndexAny(path, ".["))]
	}
	return max(1, p.lines[path])
}

// place words where a setting is, for use in another's message.
func (p *problems) place(path string) string {
	if p.file == "" {
		return path
	}
	return fmt.Sprint("line ", p.origin(p.line(path)))
}

func (p *problems) err() error {
	slices.SortStableFunc(p.list, func(a, b problem) int { return cmp.Compare(a.line, b.line) })
	errs := make([]error, len(p.list))
	for i, found := range p.list {
		if errs[i] = errors.New(found.text); p.file != "" {
			errs[i] = fmt.Errorf("%s:%d: %s", p.file, found.line, found.text)
		}
	}
	return errors.Join(errs...)
}

// suggest names the choice that word is probably a slip for, or else all of them.
func suggest(word string, choices []string) string {
	if near, ok := nearest(word, choices); ok {
		return fmt.Sprintf("did you mean %q?", near)
	}
	return "use one of: " + strings.Join(choices, ", ")
}

func nearest(word string, choices []string) (string, bool) {
	word = strings.ToLower(word)
	best := slices.MinFunc(choices, func(a, b string) int { return cmp.Compare(distance(word, a), distance(word, b)) })
	return best, distance(word, best) <= 2 || len(best) > 3 && strings.HasPrefix(word, best)
}

// distance counts the bytes to insert, delete or change to turn a into b.
func distance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
