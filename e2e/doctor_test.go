//go:build unix

package e2e

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/ringproxy/ringproxy/internal/doctor"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

// examine runs doctor on a file, and returns its findings as "level check shard" with its text for people.
func examine(t *testing.T, file string) (findings, text string) {
	t.Helper()
	path := writeFile(t, file)
	status, out, _ := runBinary(t, "", "doctor", "-c", path, "--json")
	var report doctor.Report
	testenv.Check(t, json.Unmarshal([]byte(out), &report))
	var all []string
	for _, f := range report.Findings {
		all = append(all, strings.TrimSpace(fmt.Sprint(f.Level, " ", f.Check, " ", f.Shard)))
	}
	findings = strings.Join(slices.Compact(all), "; ")
	equal(t, "it fails", status == 1, strings.Contains(findings, "problem"))
	_, text, _ = runBinary(t, "", "doctor", "-c", path)
	return findings, text
}

func TestDoctorPassesAHealthyPoolAndChangesNothing(t *testing.T) {
	f := start(t, emulate)
	dialogue(t, f.dial(), "MSET @a 1 @b 2 @c 3 → +OK")
	changes := func() (all string) {
		for shard := range f.shards {
			all += infoField(f.direct(shard), "rdb_changes_since_last_save") + " "
		}
		return all
	}
	_, text := examine(t, configText(addrsOf(f.shards), emulate))
	equal(t, "the report", text, "Nothing is wrong.\n")
	equal(t, "writes", changes(), "1 1 1 ")

	dialogue(t, f.direct(2), "CONFIG SET maxmemory-policy allkeys-lru maxclients 1000 → +OK\nACL SETUSER default -restore → +OK")
	f.direct(2).Do("CONFIG", "SET", "save", "3600 1000")
	findings, text := examine(t, configText(addrsOf(f.shards)))
	equal(t, "the findings", findings, "note maxclients c; note permissions c; note eviction; note persistence")
	contains(t, text, "allkeys-lru on c; noeviction on a, b", "it denies RESTORE, so emulated commands fail\n  remedy: give the proxy's user +restore\n")
}

func TestDoctorNamesTheShardThatIsWrong(t *testing.T) {
	t.Parallel()
	for _, tc := range []struct{ onB, setting, findings, text string }{
		{"REPLICAOF 127.0.0.1 1", "", "problem replica b", "pool p, shard b: it is a replica"},
		{"CONFIG SET requirepass s3cr3t", "", "problem down b", "NOAUTH"},
		{"MSET @a 1 @b 1", "", "problem misplaced_keys b", "1 of 2 sampled keys are not its own, so clients cannot reach them, such as 'hello' in database 0, which is shard a's"},
		{"MSET @a 1 @b 1", "hot_keys: hide", "problem misplaced_keys b", "cannot reach them\n"},
		{"ACL SETUSER default -dump", emulate, "problem permissions b; note permissions b", "it denies DUMP, so emulated commands fail"},
		{"ACL SETUSER default resetkeys ~app:*", "", "note permissions b", "only some keys"},
		{"ACL SETUSER default resetkeys ~app:*", emulate, "note permissions b; problem permissions b; note permissions b", "give the proxy's user ~ringproxy:borrowed:*"},
		{"ACL SETUSER default resetkeys", "", "problem permissions b; note permissions b", "give the proxy's user ~*"},
		{"ACL SETUSER default -exec", "", "note permissions b", "it denies EXEC, so transactions fail"},
		{"ACL SETUSER default -select", "db: 12", "problem permissions b", "give the proxy's user +select\n"},
		{"CONFIG SET hz 10", "db: 16", "problem database a; problem database b; problem database c", "it has no database 16"},
		{"CONFIG SET maxmemory 1", "", "problem writes b", "it refuses writes: OOM"},
		{"CONFIG SET min-replicas-to-write 1", "", "problem writes b", "it refuses writes: NOREPLICAS"},
		{"CONFIG SET maxclients 1", "", "problem maxclients b", "no room for another client"},
		{"CONFIG SET maxclients 20", "", "problem maxclients b", "raise the server's maxclients"},
	} {
		shards := startShards(t, 3)
		testenv.Dial(t, shards[1].Addr).Want(abc(tc.onB), "+OK")
		findings, text := examine(t, configText(addrsOf(shards), tc.setting))
		equal(t, tc.onB, findings, tc.findings)
		contains(t, text, tc.text)
	}

	shards := startShards(t, 2)
	testenv.Dial(t, shards[0].Addr).Do("FUNCTION", "LOAD", "#!lua name=lib\nredis.register_function('f', function() end)")
	findings, text := examine(t, configText(append(addrsOf(shards), strings.Replace(shards[0].Addr, "127.0.0.1", "localhost", 1), testenv.FreeAddr(t))))
	equal(t, "the findings", findings, "problem same_server c; problem down d; problem libraries")
	contains(t, text, "the same server as shard a", "connection refused", `"lib": missing on b; version 1 on a`)
}

func TestDoctorRunsNothingOnAServerThatOnlyPretendsToQueue(t *testing.T) {
	shard := testenv.StartRedis(t, "--rename-command", "MULTI", "", "--rename-command", "UNWATCH", "MULTI")
	c := testenv.Dial(t, shard.Addr)
	c.Want("SET k v", "+OK")
	_, text := examine(t, configText([]string{shard.Addr}))
	c.Want("GET k", "$1 v")
	contains(t, text, "no other permission could be tried")
}

func TestDoctorGivesARemedyForACommandThatIsLacking(t *testing.T) {
	_, text := examine(t, configText(addrsOf(startShards(t, 2, "--rename-command", "DUMP", "", "--rename-command", "EXEC", "")), emulate))
	contains(t, text, "renamed DUMP, so emulated commands fail\n  remedy: ", "renamed EXEC, so transactions fail")
}

func TestDoctorFindsAnUnfinishedMigration(t *testing.T) {
	shards := addrsOf(startShards(t, 3))
	f := startAt(t, shards[:2])
	for i := range 200 {
		f.dial().Want(fmt.Sprint("SET k", i, " v"), "+OK")
	}
	slowly := migrateFrom(shards[:2], "keys_per_second: 1")
	findings, _ := examine(t, configText(shards, slowly))
	equal(t, "before it", findings, "note migration")
	f.reload(shards, slowly)
	findings, _ = examine(t, configText(shards, slowly))
	equal(t, "during it", findings, "problem migration a")
	_, text := examine(t, configText(shards))
	contains(t, text, "sampled keys are not its own", "that this file lacks")
	f.reload(shards, migrateFrom(shards[:2]))
	f.awaitLog("every key has moved")
	_, text = examine(t, configText(shards, slowly))
	contains(t, text, "take migrate_from out", "Nothing is wrong")
}

func TestDoctorAsksEtcdAndEverySentinel(t *testing.T) {
	t.Parallel()
	shards := addrsOf(startShards(t, 2))
	_, etcd := startEtcd(t)
	startNode(t, shards, etcd).awaitReady(true)
	findings, _ := examine(t, configText(shards, etcd))
	equal(t, "with the fleet's file", findings, "")
	_, text := examine(t, configText(shards[:1], strings.Replace(etcd, "[", "['"+testenv.FreeAddr(t)+"', ", 1)))
	contains(t, text, "problem: etcd does not answer at 127.0.0.1:", "which this file does not describe")

	r := startWatched(t, 2)
	file := configText([]string{"master m"}, fmt.Sprintf("sentinel: {addrs: ['redis://:s3cr3t@%s', 'redis://:s3cr3t@%s']}", r.sentinels[0], r.sentinels[1]))
	findings, _ = examine(t, file)
	equal(t, "with Sentinels that agree", findings, "")
	dialogue(t, r.sentinel(t, 1), "SENTINEL REMOVE m → +OK")
	_, text = examine(t, file)
	contains(t, text, "is of no help: it does not tell of the master m")
	dialogue(t, r.sentinel(t, 1), "SENTINEL MONITOR m "+strings.Replace(shards[0], ":", " ", 1)+" 2 → +OK")
	_, text = examine(t, file)
	contains(t, text, "shard a: the Sentinels do not agree on its master")
}

func TestDoctorTakesMemcachedAndAClusterFromFlags(t *testing.T) {
	t.Parallel()
	f := startMemcached(t)
	flags := []string{"doctor", "--protocol", "memcached", "--shards", strings.Join(addrsOf(f.shards), ",")}
	status, text, _ := runBinary(t, "", flags...)
	equal(t, text, status, 0)
	for _, shard := range f.shards {
		exchange(t, shard.Addr, "set k 0 0 1\r\nv\r\n")
	}
	flags[len(flags)-1] += "," + strings.Replace(f.shards[0].Addr, "127.0.0.1", "localhost", 1)
	_, text, _ = runBinary(t, "", flags...)
	contains(t, text, "1 of 1 sampled keys are not its own", "the same server as")

	node := startCluster(t, 0).nodes[0].Addr
	status, text, _ = runBinary(t, "", "doctor", "--cluster", node)
	equal(t, text, status, 0)
	_, text, _ = runBinary(t, "", "doctor", "--shards", node)
	contains(t, text, "list it under cluster")
}
