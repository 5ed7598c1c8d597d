package simulation

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/ringproxy/ringproxy/internal/metrics/export"
	"github.com/ringproxy/ringproxy/internal/migrate"
)

// edit is operate under reshard: auto. It waits for nothing before it rolls back or edits again.
func (r *run) edit(random *rand.Rand) {
	if !r.await("the shards have a record", r.isRecorded) {
		return
	}
	for r.isRough() {
		first := r.file
		for earlier, edits := r.file, 0; edits == 0 || r.isRough() && random.IntN(2) == 0; edits++ {
			next, what := r.edited(random), "auto: edits"
			if edits > 0 {
				if time.Sleep(upTo(random, 5*time.Second)); random.IntN(2) == 0 {
					next, what = earlier, "auto: earlier files put back"
				}
			}
			r.locked(func() { r.oracle.count(what) })
			earlier = r.file
			r.rollOut(next, random)
		}
		if !r.await("the keys are where the file places them", r.hasArrived) {
			return
		}
		r.locked(func() { r.oracle.count("migrations ended") })
		if random.IntN(2) == 0 {
			r.rollOut(file{to: r.file.to, rate: r.file.rate, auto: true}, random)
		}
		if r.inFleet && first.to != r.file.to && random.IntN(3) == 0 {
			r.startWithOldFile(first)
		}
	}
}

// edited keeps a line for each shard that the last file has.
func (r *run) edited(random *rand.Rand) file {
	others := slices.DeleteFunc(slices.Clone(placements), func(p string) bool { return p == r.file.to })
	next := file{to: others[random.IntN(len(others))], rate: []int{3, 10, 1000}[random.IntN(3)], auto: true}
	return next.draining(r.file.to + r.file.drained)
}

func (f file) draining(names string) file {
	f.drained = ""
	for _, name := range shardNames {
		if strings.ContainsRune(names, name) && !strings.ContainsRune(f.to, name) {
			f.drained += string(name)
		}
	}
	return f
}

func (r *run) isRecorded() (is bool) {
	r.locked(func() {
		is = slices.ContainsFunc(r.proxies, func(p *proxy) bool { return p.generation > 0 })
	})
	return is
}

// rollOut gives each proxy a file, by a reload or by a restart. It does what a refusal says.
func (r *run) rollOut(f file, random *rand.Rand) {
	r.file, r.files = f, append(r.files, r.file, f)
	restarts := random.IntN(3) == 0
	for _, n := range r.nodes {
		if time.Sleep(upTo(random, time.Second/2)); restarts {
			r.restartWith(n, r.file)
			continue
		}
		r.await(fmt.Sprint(n.letter, " has taken ", r.file), func() bool { return r.reloadAuto(n) })
	}
}

func (r *run) restartWith(n *node, f file) {
	r.locked(func() {
		if n.file = f; !n.dead {
			r.oracle.count("auto: restarts with a file")
			n.kill()
			r.checkRecord()
			r.start(n)
		}
	})
}

const lacksLine = "with drain: true"

func (r *run) reloadAuto(n *node) bool {
	p, err := r.proxyOf(n), errKilled
	if r.awake(p.process, r.chance("reload")) {
		err = p.reload(r.file)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.note("%s reloads %v: %v", p.name, r.file, err)
	switch {
	case err == nil && n.proxy == p, n.dead:
		n.file = r.file
		return err == nil
	case err == nil:
	case strings.Contains(err.Error(), leftovers):
		r.clearLeftovers(p, r.file)
	case strings.Contains(err.Error(), lacksLine):
		r.oracle.count("auto: deleted lines refused")
		r.file = r.file.draining(shardNames)
	}
	return false
}

// hasArrived looks twice at every proxy, since one may be waiting for another that needs help.
func (r *run) hasArrived() bool {
	for range 2 {
		all := true
		for _, n := range r.nodes {
			all = r.attend(n) && all
		}
		if !all {
			return false
		}
		time.Sleep(time.Second / 2)
	}
	return true
}

// attend does what a proxy's status says, and holds it to its word once it has nothing more to say.
func (r *run) attend(n *node) (hasArrived bool) {
	p := r.proxyOf(n)
	if !r.awake(p.process, r.chance("status")) {
		return false
	}
	report := r.status(p)
	if strings.Contains(fmt.Sprint(report.Problem, report.Migration), "start with the earlier file") {
		r.file = r.files[r.chance("file")%uint64(len(r.files))].draining(shardNames)
	}
	if strings.Contains(report.Problem, lacksLine) {
		r.file = r.file.draining(shardNames)
	}
	if strings.Contains(report.Problem, lacksLine) || strings.Contains(report.Problem, "the fleet has left") || n.file != r.file {
		r.reloadAuto(n)
		return false
	}
	if strings.Contains(report.Problem, unreachable) {
		r.locked(func() { r.clearLeftovers(p, r.file) })
	}
	isChecking := slices.ContainsFunc(report.Leaving, func(s export.Leaving) bool { return s.State == export.Checking })
	if isChecking || report.Problem != "" || report.Unsure || report.Migration != nil && report.Migration.Phase != export.Done {
		return false
	}
	r.locked(func() {
		if p.layout.Fingerprint != r.newLayout(r.file).Fingerprint || slices.ContainsFunc(report.Leaving, func(s export.Leaving) bool { return s.State != export.Empty }) {
			r.oracle.fail("%s has nothing to report, and routes by %v with %v leaving", p.name, p.layout.Plan(), report.Leaving)
		}
	})
	return true
}

// startWithOldFile restarts a whole fleet with one, for longer than a plan needs to begin.
func (r *run) startWithOldFile(old file) {
	r.locked(func() { r.oracle.count("auto: fleets started with an old file") })
	for _, n := range r.nodes {
		r.restartWith(n, file{to: old.to, rate: old.rate, auto: true})
		time.Sleep(time.Second / 2)
	}
	time.Sleep(3 * leaseTime)
	for _, n := range r.nodes {
		r.locked(func() {
			if !n.dead && n.pool.Permit().ValidAt(time.Now()) && n.layout.Fingerprint != r.newLayout(r.file).Fingerprint {
				r.oracle.fail("%s has started with an old file, and routes by %v", n.name, n.layout.Plan())
			}
		})
		r.restartWith(n, r.file)
	}
}

// checkRecordFor ends the checks of a run in which a lone proxy begins to route while the newest generation is on no
// shard of its file. So it does if only shards that have been silent since the proxy's start have it, while another has an
// older record, or on memcached none. Nothing is promised then.
func (r *run) checkRecordFor(f file, started time.Time) {
	var newest int64
	for _, p := range r.proxies {
		newest = max(newest, p.generation)
	}
	isKept, mayMislead := false, r.isCache
	for _, name := range f.to + f.drained {
		s := r.shards[string(name)]
		switch generation := generationIn(s.notes[migrate.RecordNote]); {
		case generation < newest:
			mayMislead = mayMislead || generation > 0
		case started.After(s.pausedUntil) && started.After(s.downUntil) && started.After(s.loadingUntil):
			return
		default:
			isKept = true
		}
	}
	if (!isKept || mayMislead) && newest > 0 && !r.oracle.forgotten {
		r.oracle.forgotten = true
		r.oracle.count("runs that lost every copy of the record")
	}
}
