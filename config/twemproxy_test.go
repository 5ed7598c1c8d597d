package config_test

import (
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/config"
)

const nutcracker = `alpha:
  listen: /tmp/alpha 0660
  redis: true
  redis_auth: "a${b}"
  redis_db: 2
  timeout: 400
  hash_tag: "$$"
  distribution: random
  preconnect: true
  reuseport: true
  servers:
   - 127.0.0.1:11211:1
   - ::1:6379:2
   - /tmp/s:3
   - 127.0.0.1:6379:1 named
`

func TestConvertCarriesOverWhatItCanAndNamesTheRest(t *testing.T) {
	text, notes, err := config.FromTwemproxy("n.yml", []byte(nutcracker))
	const password = `, password: "a$${b}"}`
	want := `reuse_port: true
pools:
  "alpha":
    protocol: redis
    listen: "/tmp/alpha"
    socket_mode: "0660"
    timeout: 400ms
    ring: {distribution: ketama, hash: fnv1a_64, hash_tag: "$$"}
    users: [{name: default` + password + `]
    db: 2
    shards:
      - {name: "127.0.0.1", addr: "127.0.0.1:11211"` + password + `
      - {name: "::1:6379", addr: "[::1]:6379", weight: 2` + password + `
      - {name: "/tmp/s:", addr: "/tmp/s", weight: 3` + password + `
      - {name: "named", addr: "127.0.0.1:6379"` + password + "\n"
	if err != nil || !strings.HasSuffix(string(text), want) {
		t.Fatalf("got %v\n%s", err, text)
	}
	all := strings.Join(notes, "\n")
	for _, setting := range []string{"timeout", "distribution", "redis_db", "preconnect"} {
		if !strings.Contains(all, "alpha: "+setting+": ") || strings.Contains(all, "backlog") {
			t.Errorf("%s is not named rightly in:\n%s", setting, all)
		}
	}
}

func TestConvertSaysWhereAFileIsWrong(t *testing.T) {
	for addition, want := range map[string]string{
		"   - host:1":    "n.yml:16: alpha.servers[4]: must be host:port:weight",
		"  hash: sha1":   `n.yml:16: alpha.hash: "sha1" is not supported`,
		"  bakclog: 100": `n.yml:16: unknown key "bakclog" under alpha; did you mean "backlog"?`,
	} {
		if _, _, err := config.FromTwemproxy("n.yml", []byte(nutcracker+addition)); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%q: %v", addition, err)
		}
	}
}

func FuzzFromTwemproxy(f *testing.F) {
	f.Add([]byte(nutcracker))
	f.Fuzz(func(t *testing.T, data []byte) {
		if text, _, err := config.FromTwemproxy("n.yml", data); err == nil {
			if _, err := config.Parse("converted", text); err != nil {
				t.Fatalf("%v in\n%s", err, text)
			}
		}
	})
}
