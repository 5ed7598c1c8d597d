package config_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"reflect"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/endpoint"
)

const minimal = `pools:
  cache:
    listen: 127.0.0.1:6380
    shards:
      - 127.0.0.1:7001
`

func parse(t *testing.T, text string) *config.Config {
	t.Helper()
	cfg, err := config.Parse("f.yaml", []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return cfg
}

func TestDefaults(t *testing.T) {
	want := config.Pool{
		Protocol: "redis", Listen: "127.0.0.1:6380", Timeout: 5 * time.Second, CrossShard: "refuse", AddressCheck: 500 * time.Millisecond,
		ClusterWait: 30 * time.Second, CoalesceReads: new(true), Subscriptions: "private", Scripts: "unchecked", Reshard: "manual", KeysPerSecond: 20_000,
		HotKeys: "show", Slowlog: config.Slowlog{After: 10 * time.Millisecond, Length: 128},
		Limits: config.PoolLimits{ClientRequests: 1 << 30, ClientReplies: 2 << 30, ClientMessages: 32 << 20, LeasesPerShard: 8000, LoginTimeout: 10 * time.Second},
		Ring:   config.Ring{Distribution: "ring", VNodes: 4096, HashTag: "{}"},
		Shards: []config.Shard{{Name: "127.0.0.1:7001", Addr: "127.0.0.1:7001", Weight: 1}},
	}
	cfg := parse(t, minimal)
	if !reflect.DeepEqual(cfg.Pools["cache"], want) || cfg.Admin.Listen != "127.0.0.1:9380" {
		t.Errorf("got %+v", cfg)
	}
}

func TestTheExampleIsValid(t *testing.T) {
	if _, err := config.Load("../config.example.yaml"); err != nil {
		t.Fatal(err)
	}
}

// A default name decides where keys live, so it is a stored format.
func TestDefaultNamesLeaveOutSchemeAndCredentials(t *testing.T) {
	for addr, want := range map[string]string{
		"Host:1": "Host:1", "[::1]:2": "[::1]:2", "redis://u:p@h": "h:6379", "redis://[::1]/0": "[::1]:6379",
		"/run/r.sock": "/run/r.sock", "unix://:p@/run/r.sock": "/run/r.sock", "./r.sock": "./r.sock",
	} {
		cfg := parse(t, strings.Replace(minimal, "127.0.0.1:7001", `"`+addr+`"`, 1))
		if got := cfg.Pools["cache"].Shards[0].Name; got != want {
			t.Errorf("%s is named %s", addr, got)
		}
	}
}

func TestEveryWayOfSavingReadsTheSame(t *testing.T) {
	clean := "# café\n" + minimal
	inUTF16 := func(order binary.AppendByteOrder, text string) string {
		var b []byte
		for _, unit := range utf16.Encode([]rune(text)) {
			b = order.AppendUint16(b, unit)
		}
		return string(b)
	}
	crlf := strings.ReplaceAll(clean, "\n", "\r\n")
	for name, text := range map[string]string{
		"BOM": "\ufeff" + clean, "CRLF": crlf, "CR": strings.ReplaceAll(clean, "\n", "\r"),
		"UTF-16LE": inUTF16(binary.LittleEndian, "\ufeff"+crlf), "UTF-16BE": inUTF16(binary.BigEndian, "\ufeff"+clean),
		"UTF-16LE unmarked": inUTF16(binary.LittleEndian, clean), "UTF-16BE unmarked": inUTF16(binary.BigEndian, clean),
		"markers": "---\n" + clean + "---\n",
		"JSON":    "{\n\t\"pools\": {\"cache\": {\"listen\": \"127.0.0.1:6380\", \"shards\": [\"127.0.0.1:7001\"]}}\n}",
	} {
		if got, err := config.Parse("f", []byte(text)); err != nil || !reflect.DeepEqual(got, parse(t, clean)) {
			t.Errorf("%s: %+v, %v", name, got, err)
		}
	}
}

func TestAnchorsAndMerges(t *testing.T) {
	cfg := parse(t, "pools:\n  a: &a {listen: ':1', timeout: 1s, shards: ['h:1']}\n  b: {<<: *a, listen: ':2'}\n")
	if b := cfg.Pools["b"]; b.Listen != ":2" || b.Timeout != time.Second || len(b.Shards) != 1 {
		t.Errorf("got %+v", b)
	}
}

func TestAnEmptyHashTagTurnsTagsOff(t *testing.T) {
	if tag := parse(t, minimal+`    ring: {hash_tag: ""}`).Pools["cache"].Ring.HashTag; tag != config.Off {
		t.Errorf("an empty hash_tag is %q", tag)
	}
}

func TestAPasswordFromTheEnvironmentIsTakenAsItIs(t *testing.T) {
	const password = `p@ss/w:rd #?%41+"${X}`
	t.Setenv("PASSWORD", password)
	t.Setenv("HOST", "h:1")
	cfg := parse(t, minimal+"      - {name: '$${n}', addr: 'redis://u:${PASSWORD}@${HOST}'}\n")
	shard := cfg.Pools["cache"].Shards[1]
	e, err := endpoint.Parse(shard.Addr)
	if err != nil || e.Password != password || e.Address != "h:1" || shard.Name != "${n}" {
		t.Errorf("got %#v named %s, %v", e, shard.Name, err)
	}
}

var mistakes = map[string]string{
	"    migrate_from: {shards: [{name: z, addr: '127.0.0.1:7001'}]}": `f.yaml:6: pools.cache.migrate_from.shards[0]: and the shard at line 5 must have both`,
	"    migrate_from: {keys_per_second: 5}":                          `f.yaml:6: pools.cache.migrate_from.shards: `,
	"    migrate_from: {shards: ['h:1']}\n    eject_after: 1s":        `f.yaml:7: pools.cache.eject_after: cannot be used while keys move`,
	"etcd: {prefix: /a/}":                                            `f.yaml:6: etcd: has no endpoints`,
	"etcd: {endpoints: ['h:1'], lease: 1s}":                          `f.yaml:6: etcd.lease: must be at least 2s`,
	"    timout: 1s":                                                 `f.yaml:6: unknown key "timout" under pools.cache; did you mean "timeout"?`,
	"colour: red":                                                    `f.yaml:6: unknown key "colour" at the top level; use one of: admin, `,
	"    timeout: 500":                                               `f.yaml:6: pools.cache.timeout: 500 has no unit; write 500ms or 500s`,
	"    timeout: 0s":                                                `f.yaml:6: pools.cache.timeout: 0s is too short`,
	"    timeout: soon":                                              `f.yaml:6: pools.cache.timeout: "soon" is not a duration`,
	"      - 127.0.0.1:7001":                                         `f.yaml:6: pools.cache.shards[1]: duplicate shard: 127.0.0.1:7001 is also at line 5; remove one`,
	"      - redis://:secret@127.0.0.1:7001":                         `f.yaml:6: pools.cache.shards[1]: duplicate shard: 127.0.0.1:7001 is also`,
	"      - {name: '127.0.0.1:7001', addr: 'h:1'}":                  `f.yaml:6: pools.cache.shards[1]: duplicate shard name`,
	"      - {name: 'a b', addr: 'h:1'}":                             `f.yaml:6: pools.cache.shards[1].name: the name "a b" must be`,
	"      - {addr: 'h:1', weight: 0}":                               `f.yaml:6: pools.cache.shards[1].weight: must be at least 1`,
	"      - {addr: 'h:1', weight: 1.5}":                             `f.yaml:6: pools.cache.shards[1].weight: "1.5" is not a whole number`,
	"      - {addr: 'h:1', weight: 99999}":                           `f.yaml:2: pools.cache.ring.vnodes: the ring would have`,
	"    reshard: atuo":                                              `f.yaml:6: pools.cache.reshard: "atuo" is not supported; did you mean "auto"?`,
	"      - {addr: 'h:1', abandon: true}":                           `f.yaml:6: pools.cache.shards[1].abandon: is for a shard that is leaving; add drain: true`,
	"  b: {listen: 6381, shards: [{addr: 'h:1', drain: true}]}":      `f.yaml:6: pools.b.shards: every shard has drain: true`,
	"  b: {listen: 6381, reshard: auto, shards: ['127.0.0.1:7001']}": `f.yaml:6: pools.b.reshard: auto needs servers of the pool's own, and pool cache also uses`,
	"      - {name: b, addr: 'h:1', drain: true}\n    pins: [{db: 1, shard: b}]": `f.yaml:7: pools.cache.pins[0].shard: shard b has drain: true`,
	"      - {name: b}":                                  `f.yaml:6: pools.cache.shards[1]: has no addr`,
	"      - {addr:redis://:secret@h}":                   `f.yaml:6: unknown key starting "addr:"`,
	"    users: [{password: p, deny: [dell]}]":           `f.yaml:6: pools.cache.users[0].deny[0]: there is no command "dell"; did you mean "del"?`,
	"    users: [{password: p, deny: ['@dangerouss']}]":  `f.yaml:6: pools.cache.users[0].deny[0]: "@dangerouss" is not supported; did you mean "@dangerous"?`,
	"    users: [{password: p, keys: ['~a:*']}]":         `f.yaml:6: pools.cache.users[0].keys: takes patterns such as "shop:*"`,
	"    users: [{password: p, keys: }]":                 `f.yaml:6: pools.cache.users[0].keys: has no value`,
	"      - localhost":                                  `f.yaml:6: pools.cache.shards[1].addr: write host:port`,
	"      - h:1:2":                                      `f.yaml:6: pools.cache.shards[1].addr: too many colons`,
	"      - h:70000":                                    `f.yaml:6: pools.cache.shards[1].addr: the port must be`,
	"      - 127.0.0.1:6380":                             `f.yaml:6: pools.cache.shards[1].addr: 127.0.0.1:6380 is where this pool listens`,
	"      - redis://:secret@h/3":                        `f.yaml:6: pools.cache.shards[1].addr: a shard's URL takes no database`,
	"      - redis://u:12/secret@h":                      `f.yaml:6: pools.cache.shards[1].addr: not a URL`,
	"      - redis://secret@h":                           `f.yaml:6: pools.cache.shards[1].addr: the URL needs a colon`,
	"      - u:sec/secret@h:1":                           `f.yaml:6: pools.cache.shards[1].addr: credentials need a URL`,
	"      - ${NO_SUCH_VARIABLE}":                        `f.yaml:6: pools.cache.shards[1]: the environment variable NO_SUCH_VARIABLE is not set`,
	"      - {addr: ${X}}":                               `f.yaml:6: not valid YAML: inside [ ] or { }, put quotes`,
	"\ttimeout: 1s":                                      `f.yaml:6: not valid YAML: this line is indented with a tab`,
	"    listen: ':1'":                                   `f.yaml:6: "listen" is given twice, first on line 3`,
	"    ring: {distribution: modulo}":                   `f.yaml:6: pools.cache.ring.distribution: "modulo" is not supported; did you mean "modula"?`,
	"    ring: {vnodes: 0}":                              `f.yaml:6: pools.cache.ring.vnodes: must be at least 1`,
	"    ring: {hash_tag: {}}":                           `f.yaml:6: pools.cache.ring.hash_tag: must be one value; put quotes`,
	"    ring: ketama":                                   `f.yaml:6: pools.cache.ring: takes keys, not one value; write {distribution: ...}`,
	"  other: {shards: ['h:1']}":                         `f.yaml:6: pools.other.listen: is missing`,
	"  other: {listen: ':1', shards: 'h:1'}":             `f.yaml:6: pools.other.shards: must be a list`,
	"admin: {listen: '127.0.0.1:6380'}":                  `f.yaml:3: pools.cache.listen: 127.0.0.1:6380 is already used by admin.listen`,
	"    timeout:\u00a01s\nworkers: 1":                   `f.yaml:6: this line has a no-break space (U+00A0); retype it`,
	"workers:\u00a01\nreuse_port: true":                  `f.yaml:6: this line has a no-break space (U+00A0)`,
	"```":                                                "f.yaml:6: this line is a Markdown fence (```); remove it",
	"      \u2013 h:1":                                   `f.yaml:6: this line has a typographic dash (U+2013); retype it as -`,
	"admin: {listen: \u201c127.0.0.1:1\u201d}":           `f.yaml:6: this line has a curly quote (U+201C); retype it as "`,
	"\u200bworkers: 1":                                   `f.yaml:6: this line has a zero-width space (U+200B); remove it`,
	"    users: [{password: se\u00a0cret}]\nworkers: -1": `f.yaml:7: workers: must be from 1`,
	"    users: [{passwords: [secret, '']}]":             `f.yaml:6: pools.cache.users[0].passwords: has an empty password`,
	"    users: [{passwords: []}]":                       `f.yaml:6: pools.cache.users[0]: has no password`,
	"    address_check: 10ms":                            `f.yaml:6: pools.cache.address_check: must be at least 100ms`,
	"      - {name: twin, addr: '127.0.0.1:7001'}":       `f.yaml:6: pools.cache.shards[1]: duplicate shard`,
	"admin: off":                                         `f.yaml:6: admin: takes keys, not one value; write {listen: ...}`,
	"    pins: [{db: 1, shard: z}]":                      `f.yaml:6: pools.cache.pins[0].shard: no shard is named "z"`,
	"    pins: [{shard: z}]":                             `f.yaml:6: pools.cache.pins[0]: needs a db or a prefix`,
	"    pins: [&p {db: 0, shard: '127.0.0.1:7001'}, {<<: *p, prefix: a}]": `f.yaml:6: pools.cache.pins[1]: these keys are already pinned`,
	"    allow: [MONITOR]":                                   `f.yaml:6: pools.cache.allow[0]: "monitor" cannot be allowed`,
	"    allow: [ft.search, CONFIG ste]":                     `f.yaml:6: pools.cache.allow[1]: there is no command "config|ste"; did you mean "config|set"?`,
	"limits: {memory: 100}":                                  `f.yaml:6: limits.memory: "100" is not a size with a unit`,
	"reuse_port: maybe":                                      `f.yaml:6: reuse_port: "maybe" is neither true nor false`,
	"    users: [{name: a}]":                                 `f.yaml:6: pools.cache.users[0]: has no password`,
	"    users: [{password: secret}, {password: secret}]":    `f.yaml:6: pools.cache.users[1]: duplicate user "default"`,
	"    users: [{password_file: nowhere}]":                  `f.yaml:6: pools.cache.users[0].password_file: open nowhere`,
	"    tls: {cert_file: nowhere}":                          `f.yaml:6: pools.cache.tls: needs both cert_file and key_file`,
	"    shard_tls: {ca_file: config.go}":                    `f.yaml:6: pools.cache.shard_tls: config.go has no PEM certificate`,
	"      - {master: m}":                                    `f.yaml:6: pools.cache.shards[1].master: needs the Sentinels' addresses`,
	"  other: {listen: ':1', shards: ['redis://:secret@h']}": `f.yaml:6: pools.other.listen: anyone who can reach :1 `,
	"    ring: {hash: md5}":                                  `f.yaml:6: pools.cache.ring.hash: goes only with`,
	"    ring: {distribution: ketama, hash: fnv1a64}":        `f.yaml:6: pools.cache.ring.hash: "fnv1a64" is not supported; did you mean`,
	"    allow: [save]\n    protocol: memcached":             `f.yaml:6: pools.cache.allow: is for Redis pools only`,
	"    users: [{password: *secret}]":                       `f.yaml:6: not valid YAML: a value that starts with * needs quotes`,
	"    users: [{password: a,secret}]":                      `f.yaml:6: pools.cache.users[0]: has a key with no value`,
	"workers: -1":                                            `f.yaml:6: workers: must be from 1`,
	"# caf\xe9":                                              `f.yaml:6: this line is not plain UTF-8 text`,
	"---\nworkers: 1":                                        `f.yaml:6: a second YAML document`,
	"admin: &a {<<: *a}":                                     `f.yaml:6: with its aliases written out`,
}

func TestErrorsGiveLineCauseAndMend(t *testing.T) {
	for addition, want := range mistakes {
		_, err := config.Parse("f.yaml", []byte(minimal+addition+"\n"))
		if err == nil || !strings.HasPrefix(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("%q:\n got %v\nwant %s", addition, err, want)
		}
	}
	if _, err := config.Parse("f.yaml", []byte("```yaml\n"+minimal+"```\n")); !strings.HasPrefix(fmt.Sprint(err), "f.yaml:1: this line is a Markdown fence") {
		t.Errorf("a file in its fence: %v", err)
	}
	if _, err := config.Parse("f.yaml", nil); err == nil || !strings.Contains(err.Error(), "f.yaml:1: pools: there is no pool") {
		t.Errorf("an empty file: %v", err)
	}
}

func TestResolveLeavesItsReceiverAlone(t *testing.T) {
	cfg := &config.Config{Pools: map[string]config.Pool{"p": {Listen: ":1", Shards: []config.Shard{{Addr: "h:1"}}}}}
	resolved, err := cfg.Resolve()
	if err != nil || resolved.Pools["p"].Shards[0].Name != "h:1" || cfg.Pools["p"].Shards[0].Name != "" {
		t.Errorf("got %+v from %+v: %v", resolved, cfg, err)
	}
}

func FuzzParse(f *testing.F) {
	for addition := range mistakes {
		f.Add([]byte(minimal + addition))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if bytes.Contains(data, []byte("/")) && bytes.Contains(data, []byte("_file")) {
			t.Skip("it could name any file on this machine")
		}
		cfg, err := config.Parse("f", data)
		if err != nil {
			if !strings.HasPrefix(err.Error(), "f:") {
				t.Fatalf("the error has no place: %v", err)
			}
			return
		}
		if again, err := cfg.Resolve(); err != nil || !reflect.DeepEqual(again, cfg) {
			t.Fatalf("resolving again gave %+v, %v", again, err)
		}
	})
}

func TestResolveSharesNothingWithItsSource(t *testing.T) {
	source := parse(t, minimal+"    pins: [{db: 3, shard: '127.0.0.1:7001'}]\n    sentinel: {addrs: ['127.0.0.1:1']}\netcd: {endpoints: ['127.0.0.1:2']}")
	resolved, err := source.Resolve()
	if err != nil {
		t.Fatal(err)
	}
	pool := source.Pools["cache"]
	*pool.Pins[0].DB, pool.Sentinel.Addrs[0], source.Etcd.Endpoints[0] = 4, "", ""
	if pool = resolved.Pools["cache"]; *pool.Pins[0].DB != 3 || pool.Sentinel.Addrs[0] == "" || resolved.Etcd.Endpoints[0] == "" {
		t.Errorf("got %+v", resolved)
	}
	if _, err := (*config.Config)(nil).Resolve(); err == nil {
		t.Error("nil was resolved")
	}
}
