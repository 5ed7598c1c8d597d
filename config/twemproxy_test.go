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
		"   - host:1":                             "n.yml:16: alpha.servers[4]: must be host:port:weight",
		"   - 127.0.0.1:7:1 named":                `n.yml:16: alpha.servers[4]: duplicate shard name "named", also at line 15`,
		"  backlog:\u00a01\n  tcpkeepalive: true": `n.yml:16: this line has a no-break space`,
		"  hash: sha1":                            `n.yml:16: alpha.hash: "sha1" is not supported`,
		"  bakclog: 100":                          `n.yml:16: unknown key "bakclog" under alpha; did you mean "backlog"?`,
	} {
		if _, _, err := config.FromTwemproxy("n.yml", []byte(nutcracker+addition)); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%q: %v", addition, err)
		}
	}
}

func TestConvertTakesWhatTwemproxyTakes(t *testing.T) {
	const pool = "p:\n  listen: 127.0.0.1:1\n  redis: true\n  servers:\n   - 127.0.0.1:2:1 s\n"
	for source, want := range map[string]string{
		pool + "   - 127.0.0.1:2:1 again\n":             `{name: "again", addr: "127.0.0.1:2"}`,
		pool + "   - 127.0.0.1:3:2000000000\n":          "weight: 2000000000",
		pool + "   - 127.0.0.1:9380:1\n":                `admin: {listen: "127.0.0.1:9381"}`,
		pool + "   - /tmp/a@b:1\n":                      `addr: "/tmp/a@b"`,
		pool + "  redis_auth: null\n":                   `password: "null"`,
		strings.Replace(pool, "p:", "my pool:", 1):      `"my_pool":`,
		strings.Replace(pool, "127.0.0.1:1", "/a b", 1): `listen: "/a b"`,
	} {
		if text, _, err := config.FromTwemproxy("n.yml", []byte(source)); err != nil || !strings.Contains(string(text), want) {
			t.Errorf("%q: got %v\n%s", source, err, text)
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
