//go:build unix

package simulation

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/testenv"
)

func TestStoresTakeAndFreeLocksAlike(t *testing.T) {
	conform(t, true, func(s *subject) {
		want(s, "renewing none", s.takes("p 1", migrate.IfHeld), false)
		lock, taken := s.lock("p 1", migrate.IfFree)
		want(s, "taking a free one", taken, true)
		want(s, "taking a held one", s.takes("p 2", migrate.IfFree), false)
		want(s, "renewing another's", s.takes("p 2", migrate.IfHeld), false)
		want(s, "renewing its own", s.takes("p 1", migrate.IfHeld), true)

		other := s.newStore("")
		defer other.Close()
		seized := migrate.Lock{Name: lock.Name, Token: "q 1", TTL: time.Minute}
		want(s, "seizing", must(other.Lock(s.ctx, s.shard, seized, migrate.Always)), true)
		want(s, "renewing what was seized", s.takes("p 1", migrate.IfHeld), false)
		for _, prefix := range []string{"p 1", "p "} {
			testenv.Check(s, s.Unlock(s.ctx, s.shard, prefix, lock.Name))
			want(s, "taking one that another prefix has not freed", s.takes("p 2", migrate.IfFree), false)
		}
		testenv.Check(s, s.Unlock(s.ctx, s.shard, "q ", lock.Name+":absent", lock.Name))
		want(s, "taking a freed one", s.takes("p 2", migrate.IfFree), true)
		testenv.Check(s, s.Unlock(s.ctx, s.shard, "p 2", lock.Name))

		seized.TTL = 50 * time.Millisecond
		want(s, "taking a brief one", must(other.Lock(s.ctx, s.shard, seized, migrate.IfFree)), true)
		testenv.Eventually(s, "it has expired", func() bool { return s.takes("p 3", migrate.IfFree) })
		s.flush()
		want(s, "renewing after a flush", s.takes("p 3", migrate.IfHeld), false)
	})
}

func TestStoresChangeNothingWithoutTheLock(t *testing.T) {
	conform(t, true, func(s *subject) {
		s.set(key{Name: "kept"}, "v")
		write := []migrate.Write{{Key: key{Name: "new"}, Copy: s.copyOf("v")}}
		lost, _ := s.lock("1", migrate.Always)
		for _, lose := range []func(){func() { s.lock("2", migrate.Always) }, func() { testenv.Check(s, s.Unlock(s.ctx, s.shard, "", lost.Name)) }} {
			lose()
			_, err := s.Write(s.ctx, s.shard, lost, write)
			want(s, "a write has lost its lock", errors.Is(err, migrate.ErrLockLost), true)
			want(s, "and a delete", errors.Is(s.Delete(s.ctx, s.shard, lost, 0, []string{"kept"}), migrate.ErrLockLost), true)
			want(s, "the keys", []string{s.get(key{Name: "new"}), s.get(key{Name: "kept"})}, []string{"", "v"})
		}
	})
}

func TestStoresReadWriteAndDeleteAlike(t *testing.T) {
	conform(t, true, func(s *subject) {
		lock, _ := s.lock("token", migrate.Always)
		one, two, a, b := s.copyOf("one"), s.copyOf("two"), key{Name: "a"}, key{Name: "b"}
		want(s, "a lifetime without end", one.TTL, 0)
		s.set(a, "old")
		two.TTL = 100_000
		want(s, "which existed", must(s.Write(s.ctx, s.shard, lock, []migrate.Write{{Key: a, Copy: one}, {Key: b, Copy: two}})), []bool{true, false})
		want(s, "after adding", []string{s.get(a), s.get(b)}, []string{"old", "two"})
		want(s, "which existed", must(s.Write(s.ctx, s.shard, lock, []migrate.Write{{Key: a, Copy: one, Replace: true}})), []bool{false})
		want(s, "after replacing", s.get(a), "one")

		copies := must(s.Read(s.ctx, s.shard, 0, []string{"a", "missing", "b"}))
		want(s, "a missing key", copies[1], nil)
		want(s, fmt.Sprint("the lifetime ", copies[2].TTL, " is near"), copies[2].TTL > 60_000 && copies[2].TTL <= 101_000, true)
		digest := func(k key) []byte { return must(s.Digest(s.ctx, s.shard, k)).Data }
		s.set(key{Name: "c"}, "one")
		want(s, "equal digests", [2]bool{bytes.Equal(digest(a), digest(key{Name: "c"})), bytes.Equal(digest(a), digest(b))}, [2]bool{true, false})
		want(s, "the digest of a missing key", must(s.Digest(s.ctx, s.shard, key{Name: "missing"})), nil)
		testenv.Check(s, s.Delete(s.ctx, s.shard, lock, 0, []string{"a", "missing"}))
		sizes := must(s.Sizes(s.ctx, s.shard, 0, []string{"a", "b"}))
		want(s, "sizes", sizes[0] == 0 && sizes[1] > 0, true)
		present, token, err := s.Present(s.ctx, s.shard, 0, []string{"a", "b"}, lock.Name)
		testenv.Check(s, err)
		want(s, "present", fmt.Sprint(present, token), "[false true]token")
		testenv.Check(s, s.Plant(s.ctx, s.shard, a))
		want(s, "a planted key expires", must(s.Read(s.ctx, s.shard, 0, []string{"a"}))[0].TTL > 0, true)
	})
}

func TestStoresListEveryKey(t *testing.T) {
	conform(t, true, func(s *subject) {
		var names []string
		for i := range 3 * pageKeys {
			names = append(names, fmt.Sprintf("k*%02d", i))
			s.set(key{Name: names[i]}, "v")
		}
		s.set(key{Name: "kx"}, "v")
		want(s, "all", s.scan(0, ""), append(slices.Clone(names), "kx"))
		want(s, "by a prefix that is no pattern", s.scan(0, "k*"), names)
		want(s, "the databases", must(s.Databases(s.ctx, s.shard)), map[int]int64{0: int64(len(names) + 1)})
		want(s, "a visit's error", s.Scan(s.ctx, s.shard, 0, "", func([]string) error { return errReset }), errReset)
	})
}

func TestStoresKeepDatabasesApartAndSetKeysAside(t *testing.T) {
	conform(t, false, func(s *subject) {
		k, aside := key{DB: 1, Name: "k"}, key{DB: migrate.LastDB, Name: "aside"}
		s.set(k, "old")
		want(s, "the databases", must(s.Databases(s.ctx, s.shard)), map[int]int64{1: 1})
		want(s, "their keys", [][]string{s.scan(0, ""), s.scan(1, "")}, [][]string{nil, {"k"}})
		lock, _ := s.lock("token", migrate.Always)
		want(s, "which existed", must(s.Write(s.ctx, s.shard, lock, []migrate.Write{{Key: k, Copy: s.copyOf("new"), KeepAs: aside.Name}})), []bool{false})
		want(s, "the copies", []string{s.get(k), s.get(aside), s.get(key{Name: "k"})}, []string{"new", "old", ""})
		want(s, "what is set aside", s.scan(migrate.LastDB, "a"), []string{aside.Name})
	})
}

func TestStoresKeepNotesAlike(t *testing.T) {
	conform(t, true, func(s *subject) {
		notes := func() [2]string {
			found := must(s.Notes(s.ctx, s.shard))
			return [2]string{found[migrate.RecordNote], found[migrate.MarkNote]}
		}
		const odd = "{\"a\":'\\'}\n\xff"
		want(s, "at first", notes(), [2]string{})
		testenv.Check(s, errors.Join(s.SetNote(s.ctx, s.shard, migrate.RecordNote, odd), s.SetNote(s.ctx, s.shard, migrate.MarkNote, "mark")))
		want(s, "once set", notes(), [2]string{odd, "mark"})
		testenv.Check(s, migrate.ScanUsersKeys(s.ctx, s, s.shard, func(_ int, names []string) error {
			want(s, "the users' keys", len(names), 0)
			return nil
		}))
		testenv.Check(s, s.SetNote(s.ctx, s.shard, migrate.MarkNote, ""))
		want(s, "with one removed", notes(), [2]string{odd})
		s.flush()
		want(s, "the record outlasts a flush", notes()[0] == odd, !s.IsCache())
	})
}

func TestStoresCannotMissARestart(t *testing.T) {
	conform(t, true, func(s *subject) {
		before, identity := must(s.Inspect(s.ctx, s.shard)), must(s.Identify(s.ctx, s.shard))
		want(s, "one process", []string{must(s.Inspect(s.ctx, s.shard)).Run, must(s.Identify(s.ctx, s.shard))}, []string{before.Run, identity})
		s.set(key{Name: "k"}, "saved")
		testenv.Check(s, s.SetNote(s.ctx, s.shard, migrate.RecordNote, "saved"))
		s.save()
		s.set(key{Name: "k"}, "later")
		testenv.Check(s, s.SetNote(s.ctx, s.shard, migrate.RecordNote, "later"))
		s.restart(false)
		_, err := s.Sizes(s.ctx, s.shard, 0, []string{"k"})
		want(s, "the next call fails", err != nil, true)
		want(s, "another process", must(s.Inspect(s.ctx, s.shard)).Run != before.Run && must(s.Identify(s.ctx, s.shard)) != identity, true)
		kept := map[bool]string{false: "saved"}[s.IsCache()]
		want(s, "what is kept", []string{s.get(key{Name: "k"}), must(s.Notes(s.ctx, s.shard))[migrate.RecordNote]}, []string{kept, kept})
	})
}

func TestStoresSayNothingOfAServerThatLoads(t *testing.T) {
	conform(t, false, func(s *subject) {
		s.restart(true)
		_, inspecting := s.Inspect(s.ctx, s.shard)
		_, noting := s.Notes(s.ctx, s.shard)
		for _, err := range []error{inspecting, noting, s.Scan(s.ctx, s.shard, 0, "", func([]string) error { return nil })} {
			want(s, fmt.Sprint(err, " is about loading"), strings.Contains(strings.ToLower(fmt.Sprint(err)), "loading"), true)
		}
	})
}

func TestStoresCountOnlyReplicasThatKeepUp(t *testing.T) {
	conform(t, false, func(s *subject) {
		replicated := func(name string, wait time.Duration) [2]int {
			lock, _ := s.lock("token", migrate.Always)
			must(s.Write(s.ctx, s.shard, lock, []migrate.Write{{Key: key{Name: name}, Copy: s.copyOf("v")}}))
			return [2]int{must(s.Inspect(s.ctx, s.shard)).Replicas, must(s.Replicate(s.ctx, s.shard, 1, wait))}
		}
		want(s, "with none", replicated("a", time.Millisecond), [2]int{0, 0})
		stall := s.addReplica()
		want(s, "with one", replicated("b", testenv.Patience), [2]int{1, 1})
		stall()
		want(s, "with one that has stalled", replicated("c", 100*time.Millisecond), [2]int{1, 0})
	})
}

func TestStoresCloseOnlyTheLinksThatAreShutOut(t *testing.T) {
	conform(t, true, func(s *subject) {
		stays, goes := s.newStore("stays"), s.newStore("goes")
		defer stays.Close()
		defer goes.Close()
		answers := func(store migrate.Store) bool {
			_, err := store.Sizes(s.ctx, s.shard, 0, []string{"k"})
			return err == nil
		}
		want(s, "before", answers(stays) && answers(goes), true)
		testenv.Check(s, s.Disconnect(s.ctx, s.shard, func(name string) bool { return name == "goes" }))
		want(s, "after", [2]bool{answers(stays), answers(goes)}, [2]bool{true, s.IsCache()})
	})
}

func TestStoresTrackWritesAndKeepLibrariesAlike(t *testing.T) {
	conform(t, false, func(s *subject) {
		scripting, _ := s.Store.(migrate.Scripting)
		var changed sync.Map
		track := func() func(context.Context) error {
			return must(scripting.Track(s.ctx, s.shard, func(name string) { changed.Store(name, true) }))
		}
		s.set(key{Name: "before"}, "v")
		end := track()
		s.set(key{DB: 1, Name: "during"}, "v")
		testenv.Check(s, end(s.ctx))
		_, before := changed.Load("before")
		_, during := changed.Load("during")
		want(s, "what it has heard of", [2]bool{before, during}, [2]bool{false, true})

		const code = "#!lua name=l\nredis.register_function('f', function() end)"
		testenv.Check(s, errors.Join(scripting.SetLibrary(s.ctx, s.shard, "l", code), s.SetNote(s.ctx, s.shard, migrate.RecordNote, "r")))
		want(s, "the libraries", must(scripting.Libraries(s.ctx, s.shard)), map[string]string{"l": code})
		testenv.Check(s, errors.Join(scripting.SetLibrary(s.ctx, s.shard, "l", ""), scripting.SetLibrary(s.ctx, s.shard, "l", "")))
		want(s, "those left", len(must(scripting.Libraries(s.ctx, s.shard))), 0)

		end = track()
		s.restart(false)
		want(s, "tracking across a restart fails", end(s.ctx) != nil, true)
	})
}

func TestStoresStageAndCopyByTypeAlike(t *testing.T) {
	conform(t, false, func(s *subject) {
		staging, _ := s.Store.(migrate.Staging)
		from, to, staged := key{DB: 1, Name: "from"}, key{DB: 2, Name: "to"}, migrate.StagedName("to")
		s.set(from, "value")
		piece, _, err := staging.ReadPiece(s.ctx, s.shard, to, "")
		want(s, "a missing key has no piece", piece == nil && err == nil, true)
		stage := func() {
			for cursor, more := "", true; more; more = cursor != "" {
				isFirst := cursor == ""
				piece, cursor, err = staging.ReadPiece(s.ctx, s.shard, from, cursor)
				testenv.Check(s, errors.Join(err, staging.WritePiece(s.ctx, s.shard, staged, piece, isFirst)))
			}
		}
		lock, _ := s.lock("token", migrate.Always)
		adopt := []migrate.Write{{Key: to, Copy: &migrate.Copy{Staged: staged}}}
		stage()
		want(s, "before it has its name", s.get(to), "")
		want(s, "which existed", must(s.Write(s.ctx, s.shard, lock, adopt)), []bool{false})
		want(s, "after", fmt.Sprint(s.get(to), must(staging.Lifetimes(s.ctx, s.shard, to.DB, []string{to.Name}))[0].TTL), "value0")
		stage()
		want(s, "which existed", must(s.Write(s.ctx, s.shard, lock, adopt)), []bool{true})
		testenv.Check(s, staging.Unstage(s.ctx, s.shard, []string{staged}))
		adopt[0].Replace = true
		_, err = s.Write(s.ctx, s.shard, lock, adopt)
		want(s, "a copy that has gone replaces nothing", errors.Is(err, migrate.ErrUnstaged) && s.get(to) == "value", true)
		want(s, "nor takes a piece", errors.Is(staging.WritePiece(s.ctx, s.shard, staged, piece, false), migrate.ErrUnstaged), true)

		copies := must(staging.ReadByType(s.ctx, s.shard, from.DB, []string{"missing", from.Name}))
		want(s, "a missing key", copies[0], nil)
		s.set(to, "old")
		copies[1].TTL = 100_000
		must(s.Write(s.ctx, s.shard, lock, []migrate.Write{{Key: to, Copy: copies[1], KeepAs: "aside"}}))
		want(s, "the copies", []string{s.get(to), s.get(key{DB: migrate.LastDB, Name: "aside"})}, []string{"value", "old"})
		want(s, "its lifetime is kept", must(s.Digest(s.ctx, s.shard, to)).TTL > 60_000, true)
	})
}
