package doctor

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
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

var errEnough = errors.New("enough keys")

func (e *exam) newStore() migrate.Store { return e.backend.NewStore(e.layout.Config.Timeout, "") }

func (e *exam) checkData(ctx context.Context) {
	up := slices.DeleteFunc(slices.Clone(e.layout.Shards), func(s *topology.Shard) bool {
		_, hasAnswered := e.facts[s]
		return !hasAnswered && (s.Cluster == nil || s.Down() != nil)
	})
	for _, shard := range up {
		if shard.Cluster == nil && !e.facts[shard].IsClusterNode {
			e.checkOwners(ctx, shard)
		}
	}
	e.checkLibraries(ctx, up)
	e.checkMigration(ctx, up)
}

func (e *exam) checkOwners(ctx context.Context, shard *topology.Shard) {
	store := e.newStore()
	defer store.Close()
	sampled, strays, example := 0, 0, ""
	databases, err := store.Databases(ctx, shard)
	for _, db := range slices.Sorted(maps.Keys(databases)) {
		limit := sampled + sampleSize
		failure := store.Scan(ctx, shard, db, "", func(keys []string) error {
			for _, key := range slices.DeleteFunc(keys, func(key string) bool { return topology.IsOwnKey([]byte(key)) }) {
				if sampled++; !e.mayHave(shard, db, []byte(key)) {
					strays++
					example = fmt.Sprintf(", such as %s in database %d, which is shard %s's", advice.Quote([]byte(key)), db, e.layout.Owner(db, []byte(key)).Name)
				}
			}
			if sampled >= limit {
				return errEnough
			}
			return nil
		})
		if !errors.Is(failure, errEnough) {
			err = errors.Join(err, failure)
		}
	}
	if e.layout.Config.HotKeys != config.Show {
		example = ""
	}
	if strays > 0 {
		e.find(Problem, "misplaced_keys", shard, fmt.Sprintf("%d of %d sampled keys are not its own, so clients cannot reach them%s", strays, sampled, example),
			"if the shards, weights, ring or pins have changed, put the earlier ones under migrate_from; see docs/resharding.md")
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

func (e *exam) checkMigration(ctx context.Context, shards []*topology.Shard) {
	keeper := migrate.NewKeeper("", e.newStore, slog.New(slog.DiscardHandler))
	defer keeper.Close()
	seen := keeper.Look(ctx, shards, e.layout.Config.Timeout)
	record, plan := keeper.Record(), e.layout.Plan()
	begun, _ := migrate.Traces(plan, record, seen)
	var bearer *topology.Shard
	if i := slices.IndexFunc(seen, func(s migrate.Sighting) bool { return s.Record.Generation == record.Generation }); i >= 0 {
		bearer = seen[i].Shard
	}
	switch {
	case record.IsUnfinished() && (record.Plan == plan || record.Plan == plan.Reversed()):
		e.find(Problem, "migration", bearer, "it bears the record of a migration that has not ended", "keep migrate_from and a proxy running; ringproxy status --wait shows the progress")
	case record.IsUnfinished():
		e.find(Problem, "migration", bearer, "it bears the record of a migration that has not ended, and that this file lacks, so keys are missing",
			"keep this file's shards, add the other layout as migrate_from, and reload")
	case plan.From != "" && begun:
		e.find(Note, "migration", nil, "every key has moved", "take migrate_from out")
	case plan.From != "":
		e.find(Note, "migration", nil, "the migration under migrate_from has not begun", "")
	}
}
