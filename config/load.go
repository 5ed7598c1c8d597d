package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// Load reads a YAML or JSON file. See Parse.
func Load(path string) (*Config, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, fmt.Errorf("reading the configuration: %w", err)
	}
	return Parse(path, data)
}

// Parse reads a configuration in UTF-8 or UTF-16, replaces each ${NAME} in its
// values from the environment, fills in the defaults and checks it. The error has
// a line for each problem, starting with file and the line number.
func Parse(file string, data []byte) (*Config, error) {
	var c *Config
	err := readPasted(file, toUTF8(data), func(text []byte) (err error) {
		c, err = parse(&problems{file: file, lines: map[string]int{}}, text)
		return err
	})
	if err != nil {
		return nil, err
	}
	return c, nil
}

func parse(found *problems, text []byte) (*Config, error) {
	var c Config
	if root := parseYAML(text, found); root != nil {
		(&decoder{found: found}).decode(root, reflect.ValueOf(&c).Elem(), "", "")
	}
	// A mistyped key would otherwise be reported again as a missing one.
	if err := found.err(); err != nil {
		return nil, err
	}
	return c.resolve(found)
}

// toUTF8 drops a byte-order mark and decodes UTF-16. As in YAML's own rule, a NUL
// in the first two bytes shows UTF-16 that has no mark.
func toUTF8(data []byte) []byte {
	fallback := transform.Transformer(transform.Nop)
	switch bytes.IndexByte(data[:min(2, len(data))], 0) {
	case 0:
		fallback = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewDecoder()
	case 1:
		fallback = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewDecoder()
	}
	if text, _, err := transform.Bytes(unicode.BOMOverride(fallback), data); err == nil {
		data = text
	}
	return []byte(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(data)))
}

func parseYAML(text []byte, found *problems) *yaml.Node {
	lines := strings.Split(string(text), "\n")
	for i, line := range lines {
		if !utf8.ValidString(line) || strings.ContainsFunc(line, func(r rune) bool { return r < ' ' && r != '\t' }) {
			found.addAt(i+1, "this line is not plain UTF-8 text; save the file as UTF-8")
			return nil
		}
	}
	var root *yaml.Node
	for documents := yaml.NewDecoder(bytes.NewReader(text)); ; {
		var doc yaml.Node
		err := documents.Decode(&doc)
		switch {
		case errors.Is(err, io.EOF):
			return root
		case err != nil:
			found.addAt(explainSyntax(err, lines))
			return nil
		case len(doc.Content) == 0 || isNull(doc.Content[0]):
		case root != nil:
			found.addAt(doc.Line, "a second YAML document starts here; keep one in a file")
			return nil
		default:
			root = doc.Content[0]
		}
	}
}

var (
	syntaxPrefix = regexp.MustCompile(`^yaml: (?:line (\d+): )?`)
	bareVariable = regexp.MustCompile(`^[^#]*[\[{,][^"'#]*\$\{`)
	tabIndent    = regexp.MustCompile(`^ *\t\s*[^\s#]`)
)

// explainSyntax adds a likely mend to the YAML parser's complaint. The parser
// names the line where the broken construct began, so the search goes on from there.
func explainSyntax(err error, lines []string) (line int, text string) {
	line, text = 1, err.Error()
	if m := syntaxPrefix.FindStringSubmatch(text); m != nil {
		number, _ := strconv.Atoi(m[1])
		line, text = min(max(number, 1), len(lines)), text[len(m[0]):]
	}
	if _, anchor, ok := strings.Cut(text, "unknown anchor '"); ok {
		// The name is left out: it is most likely a password.
		anchor, _, _ = strings.Cut(anchor, "'")
		at := slices.IndexFunc(lines, func(line string) bool { return strings.Contains(line, "*"+anchor) })
		return max(at, 0) + 1, "not valid YAML: a value that starts with * needs quotes round it"
	}
	for i := line - 1; i < len(lines); i++ {
		switch {
		case tabIndent.MatchString(lines[i]):
			return i + 1, "not valid YAML: this line is indented with a tab; use spaces"
		case bareVariable.MatchString(lines[i]):
			return i + 1, "not valid YAML: inside [ ] or { }, put quotes round a value that has ${NAME} in it"
		}
	}
	return line, "not valid YAML: " + text + "; check the indentation, quotes and brackets from here on"
}
