package e2e

import (
	"crypto/sha1"
	"fmt"
	"math/rand/v2"
	"regexp"
	"strconv"
	"strings"

	"github.com/ringproxy/ringproxy/internal/resp"
)

// A template is a command in which these words are filled in at random:
//
//	$s $l $h $e $z $x $g $p   a string, list, hash, set, sorted set, stream, geo or
//	                          HyperLogLog key; all in one command share a hash tag
//	$k                        any of those
//	$S                        a string key on any shard
//	$v $m $n $i $id $at       a value, member, count, index, stream id, future time
//
// A leading ~ compares the reply's items in any order, and ? only its type. Either,
// or a !, also keeps the command from being cut short.
var templates = strings.Split(strings.Join(strings.Fields(`
	GET $S; GET $s; SET $S $v; SET $s $v NX GET; SET $s $n; SETNX $s $v; SETEX $s 99999 $v; PSETEX $s 99999999 $v;
	GETSET $s $v; GETDEL $s; GETEX $s PERSIST; APPEND $s $v; STRLEN $s; SETRANGE $s $n $m; GETRANGE $s $i $i; SUBSTR $s $i $i;
	INCR $s; DECR $s; INCRBY $s $i; DECRBY $s $i; INCRBYFLOAT $s 0.5; LCS $s $s LEN; MSETNX $s $v $s $v;
	MGET $S $S $k $S $S; MSET $S $v $S $v $S $v; DEL $S $k; UNLINK $S $S; EXISTS $S $S $k; TOUCH $S $k $S;
	SETBIT $s $n 1; GETBIT $s $n; BITCOUNT $s; BITPOS $s 1; BITOP XOR $s $s $s; BITFIELD $s INCRBY u4 0 1; BITFIELD_RO $s GET u4 0;
	TYPE $k; RENAME $s $s; RENAMENX $l $l; COPY $h $h REPLACE; COPY $s $s DB 1; MOVE $k $n; ?DUMP $k; RESTORE $s 0 $v; RESTORE-ASKING $s 0 $v;
	EXPIRE $k 99999; PEXPIRE $k 99999999; EXPIREAT $k $at; PEXPIREAT $k 1; PERSIST $k; ?TTL $k; ?PTTL $k; ?EXPIRETIME $k; ?PEXPIRETIME $k;
	OBJECT ENCODING $z; ?OBJECT REFCOUNT $k; ?OBJECT IDLETIME $k; OBJECT FREQ $k; ?MEMORY USAGE $k; OBJECT HELP;
	LPUSH $l $m $n; RPUSH $l $n $n; LPUSHX $l $n; RPUSHX $l $n; LPOP $l; RPOP $l $n; LLEN $l; LINDEX $l $i; LRANGE $l $i $i;
	LINSERT $l BEFORE $n $n; LSET $l $i $n; LREM $l 0 $m; LTRIM $l 0 20; LPOS $l $n; RPOPLPUSH $l $l; LMOVE $l $l LEFT RIGHT;
	LMPOP 2 $l $l LEFT COUNT 2; SORT $l ALPHA LIMIT 0 5; SORT $l ALPHA STORE $l; SORT_RO $l ALPHA DESC GET #;
	HSET $h $m $n $m $m; HMSET $h $m $n; HSETNX $h $m $n; HGET $h $m; HMGET $h $m $m; HDEL $h $m; HEXISTS $h $m; HLEN $h; HSTRLEN $h $m;
	HINCRBY $h $m $i; HINCRBYFLOAT $h $m 1.5; ~HKEYS $h; ~HVALS $h; ~HGETALL $h; ~HRANDFIELD $h 999; HSCAN $h 0;
	SADD $e $m $m $m; SREM $e $m; SCARD $e; SISMEMBER $e $m; SMISMEMBER $e $m $m; ~SMEMBERS $e; ~SPOP $e 999; ~SRANDMEMBER $e 999;
	?SSCAN $e 0; SMOVE $e $e $m; ~SUNION $e $e; ~SINTER $e $e; ~SDIFF $e $e; SINTERCARD 2 $e $e LIMIT 3;
	SUNIONSTORE $e $e $e; SINTERSTORE $e $e $e; SDIFFSTORE $e $e $e;
	ZADD $z $i $m 1.5 $m; ZINCRBY $z 0.25 $m; ZREM $z $m; ZCARD $z; ZSCORE $z $m; ZMSCORE $z $m $m; ZRANK $z $m; ZREVRANK $z $m;
	ZCOUNT $z $i +inf; ZLEXCOUNT $z - +; ZRANGE $z 0 -1 WITHSCORES; ZREVRANGE $z $i $i; ZRANGEBYSCORE $z -inf $i; ZREVRANGEBYSCORE $z +inf $i;
	ZRANGEBYLEX $z - +; ZREVRANGEBYLEX $z + -; ZRANGESTORE $z $z 0 3; ZREMRANGEBYRANK $z 5 9; ZREMRANGEBYSCORE $z $i $i; ZREMRANGEBYLEX $z [x +;
	ZPOPMIN $z; ZPOPMAX $z 2; ZMPOP 2 $z $z MIN; ~ZRANDMEMBER $z 999; ?ZSCAN $z 0; ZUNION 2 $z $z WITHSCORES; ZINTER 2 $z $z; ZDIFF 2 $z $z;
	ZINTERCARD 2 $z $z; ZUNIONSTORE $z 2 $z $z WEIGHTS 1 2; ZINTERSTORE $z 2 $z $z; ZDIFFSTORE $z 2 $z $z;
	XADD $x $id $m $v; XADD $x MAXLEN 9 $id $m $v; XLEN $x; XRANGE $x - +; XREVRANGE $x + - COUNT 2; XDEL $x $id; XTRIM $x MAXLEN 5; XSETID $x $id;
	XREAD COUNT 2 STREAMS $x $x 0 0; XGROUP CREATE $x g 0 MKSTREAM; XGROUP CREATECONSUMER $x g $m; XGROUP DELCONSUMER $x g $m;
	XGROUP SETID $x g 0; XGROUP DESTROY $x $m; XREADGROUP GROUP g $m COUNT 1 STREAMS $x >; XACK $x g $id; XPENDING $x g;
	XCLAIM $x g $m 0 $id; XAUTOCLAIM $x g $m 0 0; XINFO STREAM $x; XINFO GROUPS $x; ?XINFO CONSUMERS $x g;
	GEOADD $g $i $i $m; GEOPOS $g $m; GEODIST $g $m $m; GEOHASH $g $m; GEOSEARCH $g FROMLONLAT 0 0 BYRADIUS 900 km ASC;
	GEOSEARCHSTORE $g $g FROMLONLAT 0 0 BYRADIUS 900 km; GEORADIUS $g 0 0 900 km STORE $g; GEORADIUS_RO $g 0 0 900 km;
	GEORADIUSBYMEMBER $g $m 900 km STOREDIST $z; GEORADIUSBYMEMBER_RO $g $m 900 km;
	PFADD $p $v $m; PFCOUNT $p $p; PFMERGE $p $p $p; PFDEBUG ENCODING $p;
	EVAL return{KEYS[1],{1,{}},redis.call('exists',KEYS[2])} 2 $k $k $v; EVAL_RO return(redis.call('type',KEYS[1])) 1 $k;
	EVALSHA ffffffffffffffffffffffffffffffffffffffff 1 $k; EVALSHA_RO ffffffffffffffffffffffffffffffffffffffff 1 $k; FCALL none 1 $k; FCALL_RO none 1 $k;
	!BLPOP $l $l 0.001; !BRPOP $l 0.001; !BLMPOP 0.001 2 $l $l RIGHT; !BLMOVE $l $l LEFT LEFT 0.001; !BRPOPLPUSH $l $l 0.001;
	!BZPOPMIN $z $z 0.001; !BZPOPMAX $z 0.001; !BZMPOP 0.001 2 $z $z MAX COUNT 2; !XREAD BLOCK 1 STREAMS $x $x 0 $;
	!XREADGROUP GROUP g $m BLOCK 1 STREAMS $x >; !WAIT 0 1; PUBLISH $m $v; SPUBLISH $m $v; PUBSUB NUMSUB $m;
	SCRIPT LOAD return(KEYS[1]); SCRIPT EXISTS HASH; EVALSHA HASH 1 $k; EVAL return(ARGV) 0 $v;
	DBSIZE; ~KEYS *1*; ?RANDOMKEY; PING; PING $v; ECHO $v; ?TIME; NOSUCH $v $v; CLIENT SETNAME $m; CLIENT GETNAME`), " "), "; ")

// rareTemplates change so much that frequent use would leave little to test.
var rareTemplates = []string{"SELECT 0", "SELECT 0", "SELECT 1", "?HELLO 2", "?HELLO 3", "?HELLO 3", "RESET", "FLUSHDB", "SCRIPT FLUSH", "EXEC", "DISCARD"}

// spread matches the commands whose keys may be on any shards under emulation.
var spread = regexp.MustCompile(`^[~!]?(B?[LZ]MPOP|B[LR]POP |BZPOPM|RENAME|COPY|LCS|BITOP|SORT|[SZ](UNION|INTER|DIFF)|ZRANGESTORE|PF(COUNT|MERGE)|XREAD |GEO.*STORE)`)

type comparison uint8

const (
	exactly comparison = iota
	inAnyOrder
	byKind
)

type generated struct {
	args    []string
	wire    []byte
	compare comparison
}

type generator struct {
	*rand.Rand
	emulated bool
	tag      int // or -1 for one at random for each key
	streamID int
}

func hashOf(script string) string { return fmt.Sprintf("%x", sha1.Sum([]byte(script))) }

func (g *generator) pick(choices []string) string { return choices[g.IntN(len(choices))] }

func (g *generator) next() []generated {
	g.tag = g.IntN(5)
	switch n := g.IntN(200); {
	case n == 0:
		return []generated{g.fill(g.pick(rareTemplates))}
	case n < 10:
		return g.transaction()
	}
	template := g.pick(templates)
	if spread.MatchString(template) && (g.emulated || strings.HasPrefix(template, "!B")) {
		g.tag = -1
	}
	return []generated{g.fill(template)}
}

// transaction keeps to one shard if it watches or the pool does not emulate.
func (g *generator) transaction() (commands []generated) {
	add := func(template string) { commands = append(commands, g.fill(template)) }
	watches := g.IntN(3) == 0
	if watches {
		add("!WATCH $s $l")
		add(g.pick([]string{"!APPEND $s $v", "!GET $s", "!UNWATCH"}))
	}
	add("!MULTI")
	oneShard := watches || !g.emulated
	for left := g.IntN(6); left > 0; {
		template := g.pick(append(templates[:len(templates):len(templates)], "MULTI", "SELECT 1", "WATCH $s"))
		wide := strings.Contains(template, "$S") || template == "DBSIZE" || template == "!WAIT 0 1"
		// The proxy remembers a script even if its transaction does not run.
		loads := strings.HasPrefix(template, "SCRIPT LOAD")
		if strings.ContainsAny(template[:1], "~?") || wide && oneShard || loads && watches {
			continue
		}
		if left--; !oneShard {
			g.tag = g.IntN(5)
		}
		add(template)
	}
	add(g.pick([]string{"!EXEC", "!EXEC", "!EXEC", "!EXEC", "!DISCARD"}))
	return commands
}

func (g *generator) fill(template string) generated {
	c := generated{compare: map[byte]comparison{'~': inAnyOrder, '?': byKind}[template[0]]}
	words := strings.Fields(strings.TrimLeft(template, "~?!"))
	if !strings.ContainsAny(template[:1], "~?!") && g.IntN(30) == 0 {
		words = words[:1+g.IntN(len(words))]
	}
	if g.IntN(4) == 0 {
		words[0] = strings.ToLower(words[0])
	}
	for _, word := range words {
		c.args = append(c.args, g.word(word))
	}
	c.wire = resp.Command(c.args...)
	if len(c.wire) < 1000 && g.IntN(10) == 0 {
		c.wire = inline(c.args)
	}
	return c
}

func inline(args []string) (line []byte) {
	for _, arg := range args {
		line = append(line, '"')
		for _, c := range []byte(arg) {
			line = fmt.Appendf(line, `\x%02x`, c)
		}
		line = append(line, `" `...)
	}
	return append(line, "\r\n\n"...)
}

func (g *generator) word(word string) string {
	switch word {
	case "$s", "$l", "$h", "$e", "$z", "$x", "$g", "$p":
		tag := g.tag
		if tag < 0 {
			tag = g.IntN(5)
		}
		return fmt.Sprintf("{t%d}%s%d", tag, word[1:], g.IntN(2))
	case "HASH":
		return hashOf("return(KEYS[1])")
	case "$k":
		return g.word("$" + g.pick(strings.Split("slhezxgp", "")))
	case "$S":
		return g.pick([]string{"", "\x00\r\n", "{}", "{t1}s0", "k" + strconv.Itoa(g.IntN(20)), "k" + strconv.Itoa(g.IntN(20))})
	case "$v":
		return strings.Repeat(g.pick([]string{"v", "\r\n", "\x00\xff", "*1\r\n$1\r\n"}), g.IntN(1<<g.IntN(12)))
	case "$m":
		return g.pick([]string{"a", "b", "c", "d", "streams", "store"})
	case "$n":
		return strconv.Itoa(g.IntN(4))
	case "$i":
		return strconv.Itoa(g.IntN(9) - 4)
	case "$at":
		return strconv.Itoa(4_000_000_000 + g.IntN(1000))
	case "$id":
		g.streamID++
		return strconv.Itoa(g.streamID) + "-1"
	}
	return word
}
