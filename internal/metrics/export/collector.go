package export

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/ringproxy/ringproxy/internal/metrics"
)

// A family is a metric's name, help, type and labels.
type family struct {
	desc *prometheus.Desc
	kind prometheus.ValueType
}

func define(kind prometheus.ValueType, name, help string, labels ...string) family {
	return family{prometheus.NewDesc("ringproxy_"+name, help, labels, nil), kind}
}

const (
	counter   = prometheus.CounterValue
	gauge     = prometheus.GaugeValue
	histogram = prometheus.UntypedValue
)

// No family has both a command and a shard label.
var (
	buildInfo     = define(gauge, "build_info", "The running version, as a label.", "version")
	clientMemory  = define(gauge, "client_memory_bytes", "Requests and replies held for clients, as limits.memory counts them.")
	reloads       = define(counter, "reloads_total", "Reloads of the configuration.", "result")
	reloadRefused = define(gauge, "reload_refused", "1 if the last reload was refused, else 0.")
	ringInfo      = define(gauge, "ring_info", "The placement's fingerprint, equal on proxies that agree.", "pool", "fingerprint")
	layoutUnsure  = define(gauge, "layout_unsure", "1 if the proxy serves no key, since it cannot confirm its fleet's layout.", "pool")

	requests      = define(counter, "requests_total", "Client requests answered.", "pool", "command")
	duration      = define(histogram, "request_duration_seconds", "Time from dispatching a request to having its reply.", "pool", "command")
	poolErrors    = define(counter, "errors_total", "Client requests answered with an error.", "pool", "reason")
	commandErrors = define(counter, "command_errors_total", "Client requests answered with an error, by command.", "pool", "command", "reason")
	hits          = define(counter, "hits_total", "Keys that a read found.", "pool")
	misses        = define(counter, "misses_total", "Keys that a read did not find.", "pool")
	coalesced     = define(counter, "coalesced_reads_total", "Reads that shared an identical one's request to a shard.", "pool")
	clients       = define(gauge, "client_connections", "Clients connected.", "pool")
	blocked       = define(gauge, "blocked_clients", "Clients waiting in a blocking command.", "pool")
	subscribers   = define(gauge, "subscribed_clients", "Clients with a subscription.", "pool")
	accepted      = define(counter, "client_connections_accepted_total", "Client connections accepted.", "pool")
	handovers     = define(counter, "client_handovers_total", "Times that a client has changed worker.", "pool")
	dropped       = define(counter, "clients_dropped_total", "Clients that the proxy closed or refused.", "pool", "reason")
	clientRead    = define(counter, "client_received_bytes_total", "Bytes received from clients.", "pool")
	clientWritten = define(counter, "client_sent_bytes_total", "Bytes sent to clients.", "pool")

	shardRequests = define(counter, "shard_requests_total", "Requests routed to a shard, each part of a split one counting once.", "pool", "shard")
	shardDuration = define(histogram, "shard_request_duration_seconds", "Time from queueing a request for a shard to its reply or failure.", "pool", "shard")
	shardErrors   = define(counter, "shard_errors_total", "Requests that a shard failed or answered with an error.", "pool", "shard", "reason")
	shardUp       = define(gauge, "shard_up", "1 if the shard answers, else 0.", "pool", "shard")
	shardEjected  = define(gauge, "shard_ejected", "1 if the shard's keys go to their successors, else 0.", "pool", "shard")
	shardReplica  = define(gauge, "shard_is_replica", "1 if the shard's server says that it is a replica, else 0.", "pool", "shard")
	shardShare    = define(gauge, "shard_ring_share", "The fraction of the ring that the shard owns.", "pool", "shard")
	shardLinks    = define(gauge, "shard_links", "Links open to the shard.", "pool", "shard")
	shardLeases   = define(gauge, "shard_leases", "Private links in use to the shard.", "pool", "shard")
	shardDials    = define(counter, "shard_dials_total", "Attempts to open a link to the shard.", "pool", "shard")
	shardRead     = define(counter, "shard_received_bytes_total", "Bytes received from the shard.", "pool", "shard")
	shardWritten  = define(counter, "shard_sent_bytes_total", "Bytes sent to the shard.", "pool", "shard")
)

// A Collector gives Prometheus the snapshot that it fetches at each scrape.
type Collector struct {
	Version  string
	Snapshot func() Snapshot
}

// Describe sends nothing: which families exist depends on the traffic.
func (Collector) Describe(chan<- *prometheus.Desc) {}

// Collect implements prometheus.Collector.
func (c Collector) Collect(ch chan<- prometheus.Metric) {
	out := emitter(ch)
	out.value(buildInfo, 1, c.Version)
	now := c.Snapshot()
	out.value(clientMemory, float64(now.ClientMemory))
	out.value(reloads, float64(now.Reloads), "applied")
	out.value(reloads, float64(now.FailedReloads), "refused")
	out.value(reloadRefused, truth[now.Refusal != ""])
	for _, r := range now.Pools {
		out.pool(r)
		for _, shard := range r.Shards {
			out.shard(r.Name, shard, r.Counters.Shard(shard.Name))
		}
	}
}

var truth = map[bool]float64{true: 1}

type emitter chan<- prometheus.Metric

func (e emitter) pool(r Report) {
	c := r.Counters
	e.value(ringInfo, 1, r.Name, r.Fingerprint)
	e.value(layoutUnsure, truth[r.Unsure], r.Name)
	e.migration(r)
	e.clusters(r)
	e.value(hits, float64(c.Hits), r.Name)
	e.value(misses, float64(c.Misses), r.Name)
	e.value(coalesced, float64(c.Coalesced), r.Name)
	e.value(clients, float64(c.Clients), r.Name)
	e.value(blocked, float64(c.Blocked), r.Name)
	e.value(subscribers, float64(c.Subscribers), r.Name)
	e.value(accepted, float64(c.Accepted), r.Name)
	e.value(handovers, float64(c.Handovers), r.Name)
	e.value(clientRead, float64(c.Traffic.Read), r.Name)
	e.value(clientWritten, float64(c.Traffic.Written), r.Name)
	for reason, n := range c.Dropped {
		e.value(dropped, float64(n), r.Name, metrics.Drop(reason).String())
	}
	for reason, n := range c.Total().Errors {
		e.value(poolErrors, float64(n), r.Name, metrics.Reason(reason).String())
	}
	for command, s := range c.Commands {
		e.value(requests, float64(s.Requests), r.Name, command)
		e.latency(duration, s, r.Name, command)
		for reason, n := range s.Errors {
			if n > 0 {
				e.value(commandErrors, float64(n), r.Name, command, metrics.Reason(reason).String())
			}
		}
	}
}

func (e emitter) shard(pool string, r ShardReport, s *metrics.Shard) {
	e.value(shardUp, truth[r.Up], pool, r.Name)
	e.value(shardEjected, truth[r.Ejected], pool, r.Name)
	e.value(shardReplica, truth[r.IsReplica], pool, r.Name)
	e.value(shardShare, r.Share, pool, r.Name)
	e.value(shardRequests, float64(s.Requests), pool, r.Name)
	e.latency(shardDuration, &s.Series, pool, r.Name)
	for reason := metrics.ShardDown; reason <= metrics.ShardError; reason++ {
		e.value(shardErrors, float64(s.Errors[reason]), pool, r.Name, reason.String())
	}
	e.value(shardLinks, float64(s.Links), pool, r.Name)
	e.value(shardLeases, float64(s.Leases), pool, r.Name)
	e.value(shardDials, float64(s.Dials), pool, r.Name)
	e.value(shardRead, float64(s.Traffic.Read), pool, r.Name)
	e.value(shardWritten, float64(s.Traffic.Written), pool, r.Name)
}

func (e emitter) value(f family, v float64, labels ...string) {
	e <- prometheus.MustNewConstMetric(f.desc, f.kind, v, labels...)
}

func (e emitter) latency(f family, s *metrics.Series, labels ...string) {
	buckets, count := s.Histogram()
	e <- prometheus.MustNewConstHistogram(f.desc, count, s.Seconds, buckets, labels...)
}
