//go:build unix

package e2e

import (
	"cmp"
	"fmt"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

const (
	shopUsers = `users: [{password: pw}, {name: shop, password: pw, keys: ["shop:*", "lock:?"], channels: ["shop:*", "__key*"], deny: [DEL, "@geo", "client setname"]}]`
	noKey     = "-NOPERM this user has no permissions to access one of the keys used as arguments"
	noChannel = "-NOPERM this user has no permissions to access one of the channels used as arguments"
)

func (f *fixture) dialAs(user string) *testenv.Conn {
	c := f.dial()
	c.Want("AUTH "+user+" pw", "+OK")
	return c
}

func TestAConfinedUserGetsWhatRedisWouldGive(t *testing.T) {
	one := testenv.Dial(t, testenv.StartRedis(t).Addr)
	dialogue(t, one, "ACL SETUSER shop on >pw ~shop:* ~lock:? &shop:* allcommands -del -@geo -client|setname → +OK\nAUTH shop pw → +OK")
	const commands = "ACL WHOAMI; SET shop:a 1; SET lock:1 1; SET lock:12 1; GET other; MGET shop:a other; MSET shop:b other shop:c 1; MSET shop:b 1 other 1; " +
		"RENAME shop:a other; COPY other shop:a; SUNIONSTORE other shop:s; ZUNIONSTORE shop:z 2 shop:y other; SORT shop:l STORE other; BLPOP shop:l other 1; " +
		"XREAD STREAMS other 0; OBJECT ENCODING other; MEMORY USAGE other; WATCH other; LMOVE other shop:l LEFT LEFT; RENAME shop:a shop:b; " +
		"DEL shop:b; UNLINK shop:b; GEOPOS shop:g m; CLIENT SETNAME x; CLIENT GETNAME; PUBLISH shop:news m; PUBLISH news m; SUBSCRIBE shop:news news; PSUBSCRIBE *; " +
		"MULTI; SET shop:a 2; SET other 2; EXEC; GET shop:a"
	equal(t, "the replies", play(start(t, shopUsers, emulate).dialAs("shop"), commands), play(one, commands))
}

func TestAConfinedUserNeitherSeesNorHarmsOthersKeys(t *testing.T) {
	f := start(t, shopUsers, "allow: [config set, debug, swapdb]")
	admin, c := f.dialAs("default"), f.dialAs("shop")
	dialogue(t, admin, "MSET other 1 shop:a 1 secret 1 → +OK\nCONFIG SET notify-keyspace-events KEA → +OK")
	for _, command := range []string{
		"RANDOMKEY", "FLUSHDB", "FLUSHALL", "SWAPDB 0 1", "MONITOR", "SLOWLOG GET", "CLIENT KILL ID 1", "PUBSUB CHANNELS", "DEBUG OBJECT other", "CONFIG SET maxmemory 1",
		"EVAL return(1) 1 shop:a", "EVAL_RO return(1) 0", "FCALL f 1 shop:a", "SCRIPT FLUSH", "FUNCTION DUMP",
	} {
		c.Want(command, "-NOPERM this user has no permissions to run the ...")
	}
	dialogue(t, c, "SORT shop:l BY * → "+noKey+"\nSORT shop:l GET sho* → "+noKey+"\nSORT shop:{l} GET shop:{l}* → *0\nPUBSUB NUMSUB news → "+noChannel+
		"\nKEYS * → *1 $6 shop:a\nMULTI → +OK\nSET shop:a 1 → +QUEUED\nFLUSHALL → -NOPERM ...\nEXEC → -EXECABORT ...")
	var scanned string
	for cursor := ""; cursor != "0"; {
		page := c.Do("SCAN", cmp.Or(cursor, "0"))
		for key := range page.At(1).All() {
			scanned += key.String()
		}
		cursor = page.At(0).String()
	}
	equal(t, "scanned", scanned, "shop:a")

	space, event, tracker := f.dialAs("shop"), f.dialAs("shop"), f.dialAs("shop")
	space.Want("PSUBSCRIBE __keyspace@0__:*", "*3 ...")
	event.Want("SUBSCRIBE __keyevent@0__:set", "*3 ...")
	dialogue(t, tracker, "HELLO 3 → %7 ...\nCLIENT TRACKING ON REDIRECT "+admin.Do("CLIENT", "ID").String()+" → -ERR The client ID ...\nCLIENT TRACKING ON BCAST → +OK")
	dialogue(t, admin, "SET other{k} 2 → +OK\nSET shop:{k} 2 → +OK")
	space.Expect("*4 $8 pmessage $16 __keyspace@0__:* $23 __keyspace@0__:shop:{k} $3 set")
	event.Expect("*3 $7 message $18 __keyevent@0__:set $8 shop:{k}")
	tracker.Expect(">2 $10 invalidate *1 $8 shop:{k}")
}

func TestAReloadThatNarrowsAUserEndsWhatItHadBegun(t *testing.T) {
	f := start(t, "users: [{password: pw}, {name: shop, password: pw}]")
	idle, queued, blocked, subscribed := f.dialAs("shop"), f.dialAs("shop"), f.dialAs("shop"), f.dialAs("shop")
	dialogue(t, queued, "MULTI → +OK\nSET other 1 → +QUEUED")
	blocked.Send("BLPOP other 0")
	subscribed.Want("SUBSCRIBE news", "*3 ...")
	f.awaitMetric(1, "blocked_clients")
	f.reload(addrsOf(f.shards), shopUsers)
	idle.Want("GET other", noKey)
	queued.Want("EXEC", "-EXECABORT ...")
	blocked.Expect("-UNBLOCKED ...")
	subscribed.ExpectClosed()
}

func TestALoginDoesNotChangeTheRepliesBeforeIt(t *testing.T) {
	dialogue(t, start(t, shopUsers).dialAs("default"), `
		SET other 1 → +OK
		KEYS * → *1 $5 other
		AUTH shop pw → +OK
		KEYS * → *0
		AUTH default pw → +OK`)
}

func TestATargetThatBecomesConfinedHearsOfNoMoreKeys(t *testing.T) {
	f := start(t, "users: [{password: pw}, {name: shop, password: pw}]")
	admin := f.dialAs("default")
	redirectTo := func(target *testenv.Conn) *testenv.Conn {
		source := f.dialAs("default")
		target.Want("HELLO 3", "%7 ...")
		dialogue(t, source, "HELLO 3 → %7 ...\nCLIENT TRACKING ON BCAST REDIRECT "+target.Do("CLIENT", "ID").String()+" → +OK")
		return source
	}
	byReload, byLogin := f.dialAs("shop"), f.dialAs("default")
	redirectTo(byReload)
	source := redirectTo(byLogin)
	f.reload(addrsOf(f.shards), shopUsers)
	byLogin.Want("AUTH shop pw", "+OK")
	admin.Want("SET secret 1", "+OK")
	byLogin.Expect(">2 $10 invalidate _")
	source.Expect(">2 $21 tracking-redir-broken ...")
	byLogin.Want("PING", "+PONG")
	byReload.ExpectClosed()
}

func TestACacheIsDroppedWhenALoginHidesItsKeys(t *testing.T) {
	c := start(t, shopUsers).dialAs("default")
	dialogue(t, c, "HELLO 3 → %7 ...\nCLIENT TRACKING ON → +OK\nGET other → _\nAUTH shop pw → +OK\n→ >2 $10 invalidate _")
	dialogue(t, c, "AUTH shop pw → +OK\nPING → +PONG")
}

func TestAConfinedUserGetsNothingThatAllowOpens(t *testing.T) {
	f := start(t, shopUsers, "allow: [config get]")
	f.dialAs("default").Want("CONFIG GET dir", "*2 ...")
	dialogue(t, f.dialAs("shop"), "CONFIG GET dir → -NOPERM ...\nCONFIG GET appendonly → *2 ...")
}

func TestARefusedCommandMovesNoKeys(t *testing.T) {
	g := startGrowth(t, testenv.StartRedis(t), testenv.StartRedis(t), shopUsers)
	keys := keysThatMove(t, g.two, 300)
	setEach(g.dialAs("default"), keys, "v")
	g.forward(crawling)
	dialogue(t, g.dialAs("shop"), "MGET "+strings.Join(keys, " ")+" → "+noKey+"\nFUNCTION FLUSH → -NOPERM ...")
	moved, _ := g.direct(1).Do("DBSIZE").Int()
	equal(t, "most keys have stayed", moved < 150, true)
}

func TestLimitsThatAreWrittenAsAnACLRuleAreRefused(t *testing.T) {
	parse := func(limits string) error {
		_, err := config.Parse("test.yaml", []byte(configText([]string{"127.0.0.1:1"}, "users: [{password: pw, "+limits+"}]")))
		return err
	}
	for _, mark := range []string{"~", "%R~", "%W~", "%RW~"} {
		contains(t, fmt.Sprint(parse("keys: ['"+mark+"shop:*']")), "of an ACL rule")
	}
	testenv.Check(t, parse("keys: ['%*'], deny: [client setinfo]"))
}
