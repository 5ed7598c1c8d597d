package handshake

import (
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/resp"
)

func info(lines string) string {
	return string(resp.AppendBulk(nil, strings.ReplaceAll(lines+" ", " ", "\r\n")))
}

var roles = map[string]Role{
	info("role:master master_repl_offset:90"):                       {IsCutOff: true},
	info("role:master master_repl_offset:0"):                        {IsCutOff: true, MayBeEmpty: true},
	info("role:slave master_link_status:up slave_repl_offset:0"):    {IsReplica: true},
	info("role:slave master_link_status:down slave_repl_offset:90"): {IsReplica: true, IsCutOff: true},
	info("role:slave master_link_status:down slave_repl_offset:1"):  {IsReplica: true, IsCutOff: true, MayBeEmpty: true},
	"*5\r\n+slave\r\n+h\r\n:1\r\n+connected\r\n:9\r\n":              {IsReplica: true},
	"*5\r\n+slave\r\n+h\r\n:1\r\n+sync\r\n:-1\r\n":                  {IsReplica: true, IsCutOff: true, MayBeEmpty: true},
	"*2\r\n+role\r\n+replica\r\n":                                   {IsReplica: true},
	"-NOPERM no\r\n":                                                {},
}

func TestARoleIsReadFromAnyOfItsCommands(t *testing.T) {
	for reply, want := range roles {
		if got := ReadRole(resp.Value(reply)); got != want {
			t.Errorf("%q: got %+v, want %+v", reply, got, want)
		}
	}
}

func TestOnlyIDsOfOneKindCanDiffer(t *testing.T) {
	listed := func(names string) resp.Value {
		described := "*10\r\n" + strings.Repeat(":0\r\n", subcommandsAt) + string(resp.AppendArray(nil, len(names)))
		for _, name := range names {
			described += string(resp.Command(string(name)))
		}
		return resp.Value("*33\r\n" + strings.Repeat("$-1\r\n", lookups) + described)
	}
	first, second := ReadID(resp.Value(info("run_id:1"))), ReadID(resp.Value(info("run_id:2")))
	third, fourth := ReadID(listed("abcdefghijkl")), ReadID(listed("abcdefghijlk"))
	if !first.Differs(second) || !third.Differs(fourth) || first.Differs(third) || ReadID(listed("ab")) != 0 {
		t.Errorf("got %x, %x, %x and %x", first, second, third, fourth)
	}
}

func FuzzReadServer(f *testing.F) {
	for reply := range roles {
		f.Add([]byte(reply))
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		n, err := new(resp.Scanner).Scan(input)
		if err != nil || n == 0 {
			return
		}
		role, id := ReadRole(input[:n]), ReadID(input[:n])
		if role.MayBeEmpty && !role.IsCutOff || id.Differs(ReadID(input[:n])) {
			t.Fatalf("got %+v and %x", role, id)
		}
	})
}
