package serverinfo

import (
	"cmp"
	"fmt"
	"maps"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ringproxy/ringproxy/internal/metrics"
)

func (r *report) server() {
	uptime := time.Since(r.of.Started)
	r.line("redis_version:%s", r.of.Version.Numbers())
	r.line("redis_git_sha1:00000000")
	r.line("redis_git_dirty:0")
	r.line("redis_build_id:0")
	r.line("redis_mode:standalone")
	r.line("os:%s %s", runtime.GOOS, runtime.GOARCH)
	r.line("arch_bits:%d", strconv.IntSize)
	r.line("process_id:%d", os.Getpid())
	r.line("run_id:%s", r.of.RunID)
	r.line("tcp_port:%s", r.client.LocalAddr[strings.LastIndexByte(r.client.LocalAddr, ':')+1:]) // a unix socket's is 0
	r.line("server_time_usec:%d", time.Now().UnixMicro())
	r.line("uptime_in_seconds:%d", uptime/time.Second)
	r.line("uptime_in_days:%d", uptime/(24*time.Hour))
}

func (r *report) clients() {
	r.line("connected_clients:%d", r.counters.Clients)
	r.line("blocked_clients:%d", r.counters.Blocked)
	r.line("tracking_clients:%d", r.counters.Tracking)
	r.line("pubsub_clients:%d", r.counters.Subscribers)
}

func (r *report) memory() {
	for _, name := range []string{"used_memory", "used_memory_rss", "used_memory_peak", "used_memory_lua"} {
		r.size(name, sum)
	}
	r.fields(sum, "used_memory_overhead", "used_memory_startup", "used_memory_dataset")
	r.fields(greatest, "number_of_cached_scripts", "number_of_functions", "number_of_libraries")
	r.size("maxmemory", sumLimits)
	// A policy that evicts is the one that a job queue needs to be warned of.
	r.fields(anyBut("noeviction"), "maxmemory_policy")
	if used := total(r.values("used_memory")); used > 0 {
		r.line("mem_fragmentation_ratio:%.2f", total(r.values("used_memory_rss"))/used)
	}
	r.fields(sum, "mem_not_counted_for_evict")
	r.fields(anyBut(""), "mem_allocator")
	r.fields(sum, "lazyfree_pending_objects", "lazyfreed_objects")
}

// size writes a number of bytes, and again for people.
func (r *report) size(name string, combine func([]string) string) {
	r.fields(combine, name)
	if values := r.values(name); values != nil {
		r.line("%s_human:%s", name, humanSize(number(combine(values))))
	}
}

func (r *report) persistence() {
	// Clients wait while this is 1, though the other shards could serve them.
	r.line("loading:0")
	r.line("async_loading:0")
	r.fields(sum, "rdb_changes_since_last_save")
	r.fields(anyBut("0"), "rdb_bgsave_in_progress")
	r.fields(least, "rdb_last_save_time")
	r.fields(anyBut("ok"), "rdb_last_bgsave_status")
	r.fields(least, "aof_enabled")
	r.fields(anyBut("0"), "aof_rewrite_in_progress")
	r.fields(anyBut("ok"), "aof_last_bgrewrite_status", "aof_last_write_status")
}

func (r *report) stats() {
	all := r.counters.Total()
	r.line("total_connections_received:%d", r.counters.Accepted)
	r.line("total_commands_processed:%d", all.Requests)
	r.fields(sum, "instantaneous_ops_per_sec")
	r.line("total_net_input_bytes:%d", r.counters.Traffic.Read)
	r.line("total_net_output_bytes:%d", r.counters.Traffic.Written)
	r.fields(sum, "expired_keys", "evicted_keys", "keyspace_hits", "keyspace_misses")
	r.fields(greatest, "pubsub_channels", "pubsub_patterns", "pubsubshard_channels")
	r.fields(sum, "tracking_total_keys", "tracking_total_items")
	r.fields(greatest, "tracking_total_prefixes")
	r.line("total_error_replies:%d", all.Failed())
}

func (r *report) replication() {
	r.line("role:master")
	r.line("connected_slaves:0")
	r.line("master_replid:%s", r.of.RunID)
	r.line("master_repl_offset:0")
}

func (r *report) cpu() {
	seconds := func(values []string) string { return fmt.Sprintf("%.6f", total(values)) }
	r.fields(seconds, "used_cpu_sys", "used_cpu_user", "used_cpu_sys_children", "used_cpu_user_children")
}

func (r *report) commandStats() {
	for _, name := range slices.Sorted(maps.Keys(r.counters.Commands)) {
		if s := r.counters.Commands[name]; s.Requests > 0 && name != metrics.Unknown {
			usec, failed := s.Seconds*1e6, s.Errors[metrics.ShardError]+s.Errors[metrics.ShardLost]
			r.line("cmdstat_%s:calls=%d,usec=%.0f,usec_per_call=%.2f,rejected_calls=%d,failed_calls=%d",
				name, s.Requests, usec, usec/float64(s.Requests), s.Failed()-failed, failed)
		}
	}
}

func (r *report) errorStats() {
	counts := map[string]float64{}
	for _, fields := range r.shards {
		for name, value := range fields {
			// A checked script's error is counted at its shard and here.
			if strings.HasPrefix(name, "errorstat_") && name != "errorstat_CROSSSHARD" {
				counts[name] += number(strings.TrimPrefix(value, "count="))
			}
		}
	}
	for code, n := range r.counters.ErrorCodes {
		counts["errorstat_"+code] += float64(n)
	}
	for _, name := range slices.Sorted(maps.Keys(counts)) {
		r.line("%s:count=%.0f", name, counts[name])
	}
}

func (r *report) proxy() {
	layout := r.client.Layout
	r.line("ringproxy_version:%s", r.of.ProxyVersion)
	r.line("ringproxy_pool:%s", r.of.Pool)
	r.line("ringproxy_fingerprint:%s", layout.Fingerprint)
	r.line("ringproxy_shards:%d", len(layout.Shards))
	r.line("ringproxy_shards_missing:%d", len(layout.Shards)-len(r.shards))
}

func (r *report) keyspace() {
	type figures struct{ keys, expires, ttlSum float64 }
	dbs := map[int]figures{}
	for _, fields := range r.shards {
		for name, value := range fields {
			var db, keys, expires, ttl int64
			if !strings.HasPrefix(name, "db") {
				continue
			}
			if n, _ := fmt.Sscanf(name+":"+value, "db%d:keys=%d,expires=%d,avg_ttl=%d", &db, &keys, &expires, &ttl); n >= 2 {
				f := dbs[int(db)]
				dbs[int(db)] = figures{f.keys + float64(keys), f.expires + float64(expires), f.ttlSum + float64(ttl)*float64(expires)}
			}
		}
	}
	for _, db := range slices.Sorted(maps.Keys(dbs)) {
		f := dbs[db]
		r.line("db%d:keys=%.0f,expires=%.0f,avg_ttl=%.0f", db, f.keys, f.expires, f.ttlSum/max(f.expires, 1))
	}
}

func number(text string) float64 {
	n, _ := strconv.ParseFloat(text, 64) // what is not a number counts as 0
	return n
}

func total(values []string) (n float64) {
	for _, value := range values {
		n += number(value)
	}
	return n
}

func sum(values []string) string { return fmt.Sprintf("%.0f", total(values)) }

// sumLimits adds up limits of which 0 means none.
func sumLimits(values []string) string {
	if slices.Contains(values, "0") {
		return "0"
	}
	return sum(values)
}

func least(values []string) string    { return slices.MinFunc(values, byNumber) }
func greatest(values []string) string { return slices.MaxFunc(values, byNumber) }
func byNumber(a, b string) int        { return cmp.Compare(number(a), number(b)) }

// anyBut gives the first value that is not the usual one, if there is such a value.
func anyBut(usual string) func([]string) string {
	return func(values []string) string {
		return values[max(0, slices.IndexFunc(values, func(v string) bool { return v != usual }))]
	}
}

func humanSize(bytes float64) string {
	if bytes < 1024 {
		return fmt.Sprintf("%.0fB", bytes)
	}
	units := "KMGTP"
	for bytes /= 1024; bytes >= 1024 && len(units) > 1; bytes /= 1024 {
		units = units[1:]
	}
	return fmt.Sprintf("%.2f%c", bytes, units[0])
}
