package testenv

import (
	"bytes"
	"flag"
	"os"
	"testing"
)

var update = flag.Bool("update", false, "rewrite generated files")

// Generated checks that a generated file is up to date, or rewrites it under -update.
func Generated(t testing.TB, path string, want []byte) {
	t.Helper()
	if *update {
		Check(t, os.WriteFile(path, want, 0o644))
	}
	got, err := os.ReadFile(path)
	Check(t, err)
	if !bytes.Equal(got, want) {
		t.Errorf("%s is out of date; run go generate ./...", path)
	}
}
