package rdb_test

import (
	"bytes"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/rdb"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

func isUnwanted(name string) bool { return name == "aaaaaaaaaaaaaaaaaaaaaaaa_unwanted" }

func TestADumpWithoutALibraryIsTheOneThatRedisWouldMake(t *testing.T) {
	for _, compression := range []string{"yes", "no"} {
		c := testenv.Dial(t, testenv.StartRedis(t, "--rdbcompression", compression).Addr)
		for _, padding := range []int{0, 100, 20_000} {
			load := func(name string) {
				code := "#!lua name=" + name + "\nredis.register_function('" + name + "', function() end) --" + strings.Repeat("x", padding)
				if reply := c.Do("FUNCTION", "LOAD", code); reply.IsError() {
					t.Fatalf("got %q", reply)
				}
			}
			c.Want("FUNCTION FLUSH", "+OK")
			load("app")
			want := bytes.Clone(c.Do("FUNCTION", "DUMP").Text())
			load("aaaaaaaaaaaaaaaaaaaaaaaa_unwanted")
			if got := rdb.WithoutLibraries(c.Do("FUNCTION", "DUMP").Text(), isUnwanted); !bytes.Equal(got, want) {
				t.Errorf("compression %s, padding %d: got %.200q, want %.200q", compression, padding, got, want)
			}
		}
	}
}

func FuzzWithoutLibraries(f *testing.F) {
	const footer = "\x0a\x0012345678"
	for _, seed := range []string{"", "\xf5\x0d#!lua name=a\n", "\xf5\xc3\x05\x20\x00a\xe0\x10\x00", "\xf5\x81\xff\xff\xff\xff\xff\xff\xff\xff"} {
		f.Add([]byte(seed + footer))
	}
	f.Fuzz(func(t *testing.T, dump []byte) {
		if got := rdb.WithoutLibraries(dump, func(string) bool { return false }); !bytes.Equal(got, dump) {
			t.Errorf("with nothing unwanted it gave %q", got)
		}
		once := rdb.WithoutLibraries(dump, func(string) bool { return true })
		if twice := rdb.WithoutLibraries(once, func(string) bool { return true }); len(once) > len(dump) || !bytes.Equal(once, twice) {
			t.Errorf("it gave %q and then %q", once, twice)
		}
	})
}
