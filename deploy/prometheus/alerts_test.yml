# promtool test rules alerts_test.yml
# Pool "bad" has every fault from the sixth minute on. Pool "good" comes near each.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="ringproxy",instance="1"}', values: 1x5 0x20}
      - {series: 'up{job="ringproxy",instance="2"}', values: 1x24 0}
      - {series: 'ringproxy_shard_up{pool="bad",shard="a",instance="1"}', values: 1x5 0x20}
      - {series: 'ringproxy_shard_up{pool="bad",shard="a",instance="2"}', values: 1x5 0x20}
      - {series: 'ringproxy_shard_up{pool="good",shard="a/replica"}', values: 0x25}
      - {series: 'ringproxy_requests_total{pool="bad"}', values: 0+1000x25}
      - {series: 'ringproxy_errors_total{pool="bad",reason="shard_down"}', values: 0x5 50+50x20}
      - {series: 'ringproxy_requests_total{pool="good"}', values: 0+1000x25}
      - {series: 'ringproxy_errors_total{pool="good",reason="shard_lost"}', values: 0+5x25}
      - {series: 'ringproxy_errors_total{pool="good",reason="shard_error"}', values: 0+500x25}
      - {series: 'ringproxy_shard_request_duration_seconds_bucket{pool="bad",shard="a",le="0.1"}', values: 0+100x5 500x20}
      - {series: 'ringproxy_shard_request_duration_seconds_bucket{pool="bad",shard="a",le="0.25"}', values: 0+100x25}
      - {series: 'ringproxy_shard_request_duration_seconds_bucket{pool="bad",shard="a",le="+Inf"}', values: 0+100x25}
      - {series: 'ringproxy_ring_info{pool="bad",fingerprint="x",instance="1"}', values: 1x25}
      - {series: 'ringproxy_ring_info{pool="bad",fingerprint="y",instance="2"}', values: _x6 1x20}
      - {series: 'ringproxy_ring_info{pool="good",fingerprint="x",instance="1"}', values: 1x25}
      - {series: 'ringproxy_ring_info{pool="good",fingerprint="x",instance="2"}', values: 1x25}
      - {series: 'ringproxy_layout_unsure{pool="bad",instance="1"}', values: 0x5 1x20}
      - {series: 'ringproxy_migration_paused{pool="bad"}', values: 0x5 1x20}
      - {series: 'ringproxy_migration_paused{pool="good"}', values: 0x22 1x2}
      - {series: 'ringproxy_reload_refused{instance="1"}', values: 0x5 1x20}
      - {series: 'ringproxy_clients_dropped_total{pool="bad",reason="memory"}', values: 0x5 1+1x20}
      - {series: 'ringproxy_clients_dropped_total{pool="good",reason="http"}', values: 0+1x25}
      - {series: 'ringproxy_errors_total{pool="bad",reason="cross_shard"}', values: 0x20 1x5}
      - {series: 'ringproxy_errors_total{pool="bad",reason="refused"}', values: 0x20 1x5}
      - {series: 'ringproxy_errors_total{pool="bad",reason="unknown_command"}', values: 0x20 1x5}
      - {series: 'ringproxy_errors_total{pool="bad",reason="protocol_error"}', values: 0x20 1x5}
      - {series: 'ringproxy_errors_total{pool="bad",reason="denied"}', values: 0x20 1x5}
      - {series: 'ringproxy_errors_total{pool="good",reason="cross_shard"}', values: 7x25}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 5m, exp_samples: []}
      - expr: count by (alertname, pool) (ALERTS{alertstate="firing"})
        eval_time: 25m
        exp_samples:
          - {value: 1, labels: '{alertname="RingproxyDown"}'}
          - {value: 1, labels: '{alertname="RingproxyReloadRefused"}'}
          - {value: 1, labels: '{alertname="RingproxyShardDown",pool="bad"}'}
          - {value: 1, labels: '{alertname="RingproxyRequestsFailing",pool="bad"}'}
          - {value: 1, labels: '{alertname="RingproxyShardSlow",pool="bad"}'}
          - {value: 1, labels: '{alertname="RingproxyPlacementsDiffer",pool="bad"}'}
          - {value: 1, labels: '{alertname="RingproxyUnsure",pool="bad"}'}
          - {value: 1, labels: '{alertname="RingproxyMigrationPaused",pool="bad"}'}
          - {value: 1, labels: '{alertname="RingproxyDroppingClients",pool="bad"}'}
          - {value: 1, labels: '{alertname="RingproxyCrossShard",pool="bad"}'}
          - {value: 1, labels: '{alertname="RingproxyCommandsRefused",pool="bad"}'}
          - {value: 1, labels: '{alertname="RingproxyUnknownCommands",pool="bad"}'}
          - {value: 1, labels: '{alertname="RingproxyProtocolErrors",pool="bad"}'}
          - {value: 1, labels: '{alertname="RingproxyRequestsDenied",pool="bad"}'}
    alert_rule_test:
      - alertname: RingproxyShardDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, pool: bad, shard: a}
            exp_annotations: {summary: Shard a is down for 2 proxies.}
