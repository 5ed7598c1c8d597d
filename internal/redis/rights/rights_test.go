package rights

import (
	"bytes"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/keyspec"
	"github.com/ringproxy/ringproxy/internal/redis/command"
	"github.com/ringproxy/ringproxy/internal/testenv"
	"github.com/ringproxy/ringproxy/internal/topology"
)

func check(table *command.Table, r *Rights, request string) string {
	args := bytes.Fields([]byte(request))
	cmd, _ := table.Lookup(args)
	return r.Check(cmd, args, nil)
}

func TestNoPatternReachesTheProxysOwnKeys(t *testing.T) {
	table, r := command.NewTable(nil, nil), Of(config.User{Keys: &[]string{"*:cart", "r*"}})
	for request, want := range map[string]string{
		"GET 7:cart": "", "SORT r BY rank:*": "", "SORT r BY ringproxy:mine:*": "",
		"GET " + topology.BorrowedPrefix + "1": errKey, "DEL " + topology.MigrationPrefix + "staged:1:secret": errKey,
		"SORT r GET r*": errKey, "SORT r GET " + topology.BorrowedPrefix + "{t}*": errKey,
	} {
		if got := check(table, r, request); got != want {
			t.Errorf("%s gave %q, want %q", request, got, want)
		}
	}
	if r.Sees([]byte(topology.MigrationPrefix + "conflict:0:1:secret")) {
		t.Error("the name of another's key is shown")
	}
}

func TestAllowDoesNotOpenACommandWithHiddenKeys(t *testing.T) {
	reported := []keyspec.Command{{Name: "m.mv", Arity: -2, Flags: keyspec.Hidden, Keys: []keyspec.Spec{{Index: 1, Step: 1}}}}
	table := command.NewTable(reported, command.AllowList{"m.mv", "migrate"})
	for _, request := range []string{"M.MV shop:a other", "MIGRATE h 1 shop:a 0 1"} {
		if got := check(table, Of(config.User{Keys: &[]string{"shop:*"}}), request); !strings.Contains(got, "to run the") {
			t.Errorf("%s gave %q", request, got)
		}
	}
}

// What passes here runs on a server whose own ACL has the same patterns, and must not be stopped there.
func TestNothingPassesThatRedisWouldDeny(t *testing.T) {
	c, random := testenv.Dial(t, testenv.StartRedis(t).Addr), rand.New(rand.NewPCG(1, 2))
	table, r := command.NewTable(nil, nil), Of(config.User{Keys: &[]string{"shop:*"}})
	c.Want("ACL SETUSER default resetkeys ~shop:*", "+OK")
	words := strings.Fields("shop:a shop:a shop:b shop:b other 0 1 1 2 3 km left min store STORE\x00 storedist streams count group limit db")
	for _, cmd := range table.All {
		if len(cmd.Keys) == 0 || cmd.Flags&keyspec.Blocking != 0 {
			continue
		}
		for range 300 {
			request := strings.Split(cmd.Name, "|")
			for n := max(cmd.Arity, -cmd.Arity+random.IntN(5)); len(request) < n; {
				request = append(request, words[random.IntN(len(words))])
			}
			if !cmd.Accepts(len(request)) || check(table, r, strings.Join(request, " ")) != "" || !c.Do(request...).HasCode("NOPERM") {
				continue
			}
			c.Want("ACL SETUSER default allkeys", "+OK")
			if reply := c.Do(request...); !reply.IsError() && c.Do("EXISTS", "other").String() != "0" || !reply.IsError() && cmd.Flags&keyspec.Write == 0 {
				t.Errorf("%q passes, and gives %q", request, reply)
			}
			c.Do("FLUSHALL")
			c.Want("ACL SETUSER default resetkeys ~shop:*", "+OK")
		}
	}
}

func TestCategoriesDenyWhatRedisListsUnderThem(t *testing.T) {
	c, table := testenv.Dial(t, testenv.StartRedis(t).Addr), command.NewTable(nil, nil)
	for _, category := range keyspec.CategoryNames[:len(keyspec.CategoryNames)-1] {
		r := Of(config.User{Deny: &[]string{category}})
		for name := range c.Do("ACL", "CAT", category[1:]).All() {
			if cmd, _ := table.Lookup(bytes.Split(name.Text(), []byte("|"))); cmd != nil && !r.denies(cmd) {
				t.Errorf("%s does not deny %s", category, cmd.Name)
			}
		}
	}
}
