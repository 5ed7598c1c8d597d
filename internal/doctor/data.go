package doctor

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/ringproxy/ringproxy/config"
	"github.com/ringproxy/ringproxy/internal/advice"
	"github.com/ringproxy/ringproxy/internal/migrate"
	"github.com/ringproxy/ringproxy/internal/topology"
)

// sampleSize is how many keys of each database are looked at, on each shard.
const sampleSize = 1000

func (e *exam) newStore() migrate.Store { return e.backend.NewStore(e.layout.Config.Timeout, "") }

func (e *exam) checkData(ctx context.Context) {
	up := slices.DeleteFunc(slices.Clone(e.layout.Shards), func(s *topology.Shard) bool {
		_, hasAnswered := e.facts[s]
		return !hasAnswered && (s.Cluster == nil || s.Down() != nil)
	})
	if isOnItsWay := e.checkMigration(ctx, up); isOnItsWay {
		return
	}
	for _, shard := range up {
		if shard.Cluster == nil && !e.facts[shard].IsClusterNode {
			e.checkOwners(ctx, shard)
		}
	}
	e.checkLibraries(ctx, up)
}

func (e *exam) checkOwners(ctx context.Context, shard *topology.Shard) {
	store := e.newStore()
	defer store.Close()
	strays, example := 0, ""
	keys, err := migrate.SampleAll(ctx, store, shard, e.layout.Config.DB, sampleSize)
	for _, key := range keys {
		if !e.mayHave(shard, key.DB, key.Bytes()) {
			strays++
			example = fmt.Sprintf(", such as %s in database %d, which is shard %s's", advice.Quote(key.Bytes()), key.DB, e.layout.Owner(key.DB, key.Bytes()).Name)
		}
	}
	if e.layout.Config.HotKeys != config.Show {
		example = ""
	}
	if strays > 0 {
		e.find(Problem, "misplaced_keys", shard, fmt.Sprintf("%d of %d sampled keys are not its own, so clients cannot reach them%s", strays, len(keys), example),
			"if the shards, weights, ring or pins have changed, put the earlier ones under migrate_from; see docs/migrate-from.md")
	} else if err != nil {
		e.find(Note, "misplaced_keys", shard, "its keys could not be sampled: "+topology.Cause(err), "")
	}
}

func (e *exam) mayHave(shard *topology.Shard, db int, key []byte) bool {
	if e.layout.Plan().From == "" {
		return e.layout.Owner(db, key) == shard
	}
	from, to := e.layout.Route(db, key)
	return from == shard || to == shard
}

func (e *exam) checkLibraries(ctx context.Context, shards []*topology.Shard) {
	store := e.newStore()
	defer store.Close()
	scripting, ok := store.(migrate.Scripting)
	if !ok {
		return
	}
	if e.layout.Plan().From != "" { // whose new owners are given them
		shards = slices.DeleteFunc(slices.Clone(shards), func(s *topology.Shard) bool { return !slices.Contains(e.layout.Sources(), s) })
	}
	has, all := map[*topology.Shard]map[string]string{}, map[string]string{}
	for _, shard := range shards {
		if libraries, err := scripting.Libraries(ctx, shard); err == nil { // a denial is among the permissions
			has[shard] = libraries
			maps.Copy(all, libraries)
		}
	}
	shards = slices.DeleteFunc(slices.Clone(shards), func(s *topology.Shard) bool { _, ok := has[s]; return !ok })
	for _, name := range slices.Sorted(maps.Keys(all)) {
		versions := []string{""}
		groups := groupShards(shards, func(s *topology.Shard) string {
			if !slices.Contains(versions, has[s][name]) {
				versions = append(versions, has[s][name])
			}
			if i := slices.Index(versions, has[s][name]); i > 0 {
				return fmt.Sprint("version ", i)
			}
			return "missing"
		})
		if len(groups) > 1 {
			e.find(Problem, "libraries", nil, fmt.Sprintf("the shards differ in the function library %q: %s", name, strings.Join(groups, "; ")),
				"run FUNCTION LOAD REPLACE through the proxy")
		}
	}
}
