admin:
  listen: 0.0.0.0:9380
limits:
  memory: 256MiB
# The delay lets the pod leave its Service before it stops accepting.
shutdown: {delay: 10s, timeout: 15s}
# Several replicas can move keys only if they agree through etcd; see docs/resharding.md.
# etcd:
#   endpoints: ["etcd:2379"]
pools:
  cache:
    listen: 0.0.0.0:6380
    reshard: auto
    shards:
      - {name: a, addr: "redis-0.redis:6379"}
      - {name: b, addr: "redis-1.redis:6379"}
      - {name: c, addr: "redis-2.redis:6379"}
