groups:
  - name: ringproxy
    rules:
      - alert: RingproxyDown
        expr: up{job="ringproxy"} == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} does not answer."}

      - alert: RingproxyShardDown
        expr: count by (job, pool, shard) (ringproxy_shard_up{shard!~".*/replica"} == 0)
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "Shard {{ $labels.shard }} is down for {{ $value }} proxies."}

      # Errors that clients cause, such as WRONGTYPE, are left out.
      - alert: RingproxyRequestsFailing
        expr: |
          sum by (job, pool) (rate(ringproxy_errors_total{reason=~"shard_down|shard_lost"}[5m]))
            / sum by (job, pool) (rate(ringproxy_requests_total[5m])) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "{{ $value | humanizePercentage }} of requests get SHARDDOWN or SHARDLOST."}

      - alert: RingproxyShardSlow
        expr: histogram_quantile(0.99, sum by (job, pool, shard, le) (rate(ringproxy_shard_request_duration_seconds_bucket[5m]))) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Shard {{ $labels.shard }} has a p99 over 100 ms; see SLOWLOG and the hot keys."}

      - alert: RingproxyPlacementsDiffer
        expr: count by (job, pool) (count by (job, pool, fingerprint) (ringproxy_ring_info)) > 1
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "Proxies place this pool's keys differently; give them the same file."}

      - alert: RingproxyUnsure
        expr: ringproxy_layout_unsure == 1
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} serves no key; ringproxy status says why."}

      - alert: RingproxyMigrationPaused
        expr: max by (job, pool) (ringproxy_migration_paused) == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Keys have stopped moving; ringproxy status says why."}

      - alert: RingproxyKeysSetAside
        expr: max by (job, pool) (ringproxy_migration_conflicts) > 0
        labels: {severity: warning}
        annotations: {summary: "A migration has set {{ $value }} copies of keys aside; see ringproxy conflicts."}

      - alert: RingproxyMigrationWarning
        expr: max by (job, pool) (ringproxy_migration_warnings + ringproxy_migration_stuck_keys) > 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "A migration has a warning, or a key that cannot move; see ringproxy status."}

      - alert: RingproxyReloadRefused
        expr: ringproxy_reload_refused == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has refused its file, and serves an earlier one."}

      - alert: RingproxyDroppingClients
        expr: sum by (job, pool, reason) (increase(ringproxy_clients_dropped_total{reason!~"http|tls_handshake|login_timeout"}[10m])) > 0
        labels: {severity: warning}
        annotations: {summary: "Clients are being dropped for {{ $labels.reason }}."}

      # Libraries often swallow these errors, so one is enough.
      - alert: RingproxyCrossShard
        expr: sum by (job, pool) (increase(ringproxy_errors_total{reason="cross_shard"}[10m])) > 0
        labels: {severity: warning}
        annotations: {summary: "Requests get CROSSSHARD; ringproxy advise says what to set."}

      - alert: RingproxyCommandsRefused
        expr: sum by (job, pool) (increase(ringproxy_errors_total{reason="refused"}[10m])) > 0
        labels: {severity: warning}
        annotations: {summary: "Clients send commands that the proxy refuses; the log names them."}

      - alert: RingproxyUnknownCommands
        expr: sum by (job, pool) (increase(ringproxy_errors_total{reason="unknown_command"}[10m])) > 0
        labels: {severity: warning}
        annotations: {summary: "Clients send commands that the shards do not have; the log names them."}

      - alert: RingproxyProtocolErrors
        expr: sum by (job, pool) (increase(ringproxy_errors_total{reason="protocol_error"}[10m])) > 0
        labels: {severity: warning}
        annotations: {summary: "Clients break the protocol; the log has their addresses."}

      - alert: RingproxyRequestsDenied
        expr: sum by (job, pool) (increase(ringproxy_errors_total{reason="denied"}[10m])) > 0
        labels: {severity: warning}
        annotations: {summary: "Requests are denied for want of a login or a permission; the log has the clients."}
