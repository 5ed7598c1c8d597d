package config

import (
	"errors"
	"fmt"
	"net/url"
	"os"
	"regexp"
	"strings"
)

var variable = regexp.MustCompile(`\$\$\{|\$\{(?:([A-Za-z_]\w*)\})?`)

// expand replaces each ${NAME} in a value from the environment, and $${ with ${.
// In a URL, what lands in the credentials is percent-encoded, so that a password
// can be used as it is.
func expand(text string, isURL bool) (string, error) {
	var out strings.Builder
	done := 0
	for _, m := range variable.FindAllStringSubmatchIndex(text, -1) {
		out.WriteString(text[done:m[0]])
		done = m[1]
		if text[m[0]:m[1]] == "$${" {
			out.WriteString("${")
			continue
		}
		if m[2] < 0 {
			return "", errors.New("has a ${ that is not of the form ${NAME}; write $${ for the characters themselves")
		}
		name := text[m[2]:m[3]]
		value, ok := os.LookupEnv(name)
		if !ok {
			return "", fmt.Errorf("the environment variable %s is not set; set it, or write the value here", name)
		}
		if isURL && strings.Contains(out.String(), "://") && strings.Contains(text[done:], "@") {
			value = strings.ReplaceAll(url.QueryEscape(value), "+", "%20")
		}
		out.WriteString(value)
	}
	return out.String() + text[done:], nil
}
