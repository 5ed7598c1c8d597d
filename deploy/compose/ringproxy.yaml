admin:
  listen: 0.0.0.0:9380
pools:
  cache:
    listen: 0.0.0.0:6380
    reshard: auto
    shards:
      - {name: a, addr: "a:6379"}
      - {name: b, addr: "b:6379"}
      - {name: c, addr: "c:6379"}
