package memcached

import (
	"bytes"
	"fmt"
	"net/url"
	"strings"
	"testing"
)

func TestAReplyIsALineWithTheDataThatItAnnounces(t *testing.T) {
	for in, want := range map[string]string{
		"HD c7\r\nEN\r\n":         "7 HD c7 ",
		"VA 4 f1\r\na\r\nb\r\nEN": "15 VA 4 f1 a\r\nb",
		"VA 0\r\n\r\n":            "8 VA 0 ",
		"VA 4\r\nab":              "incomplete",
		"VA 1073741823\r\n":       "incomplete",
		"HD":                      "incomplete",
		"VA -1\r\n":               "invalid",
		"VA 99999999999\r\n":      "invalid",
		strings.Repeat("x", 9000): "invalid",
	} {
		got := "incomplete"
		if n, err := nextLine([]byte(in)); err != nil {
			got = "invalid"
		} else if n > 0 {
			a := parseAnswer([]byte(in[:n]))
			got = fmt.Sprintf("%d %s %s", n, a.line(), a.data)
		}
		if got != want {
			t.Errorf("%.40q: got %q, want %q", in, got, want)
		}
	}
}

func FuzzReplies(f *testing.F) {
	for _, seed := range []string{"VA 2 f5 t-1 X Z\r\nab\r\n", "ME k exp=-1 size=60\r\n", "VA \n", "\n"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, in []byte) {
		n, err := nextLine(in)
		if err != nil || n == 0 {
			return
		}
		if shorter, err := nextLine(in[:n-1]); shorter != 0 || err != nil {
			t.Errorf("less than a reply is framed as %d, %v", shorter, err)
		}
		if item := copyOf(parseAnswer(in[:n])); !bytes.Contains(in[:n], item.Data) || item.TTL < 0 {
			t.Errorf("it is read as %+v", item)
		}
	})
}

func FuzzUnescape(f *testing.F) {
	for _, seed := range []string{"", "key%3A1", "%", "%4", "a%zz", "%00%ff+"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, escaped string) {
		want, err := url.PathUnescape(escaped)
		if got, ok := unescape([]byte(escaped)); got != want || ok != (err == nil) {
			t.Errorf("got %q, %v, want %q, %v", got, ok, want, err)
		}
	})
}
