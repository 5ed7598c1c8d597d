# Only a pool's listen and shards are required; the other values here, apart from
# reshard, are the defaults. docs/configuration.md has the whole reference.
#
#   ringproxy check --config config.example.yaml
#   ringproxy --config config.example.yaml

# Event loops. 0 is one for each usable CPU, used as the load needs.
workers: 0

admin:
  # The status page, /metrics, /healthz and /readyz. "off" turns the port off.
  listen: 127.0.0.1:9380

pools:
  # Each pool looks like one server, on an address of its own.
  cache:
    protocol: redis

    # host:port, or the path of a unix socket.
    listen: 127.0.0.1:6380

    # A shard that owes replies and makes no progress for this long has failed.
    timeout: 5s

    # How often to look whether a shard's address has failed over to another server.
    address_check: 500ms

    # Keys move when you change the shards, the ring or the pins. The default,
    # "manual", leaves them behind. With several proxies this needs etcd; see
    # docs/resharding.md.
    reshard: auto

    ring:
      distribution: ring
      # Points on the ring for each unit of weight. More points, more even shares.
      vnodes: 4096
      # Only what is between these is hashed: {user1}:a and {user1}:b stay together.
      hash_tag: "{}"

    # Names and weights decide where keys live; addresses and order do not. Name
    # your shards, and a server can move without its keys being remapped.
    shards:
      - {name: a, addr: "127.0.0.1:7001"}
      - {name: b, addr: "127.0.0.1:7002"}
      - {name: c, addr: "127.0.0.1:7003", weight: 1}
      # With a password from the environment:
      # - {name: d, addr: "redis://user:${D_PASSWORD}@d.internal:6379"}
      # One that is leaving. Delete its line once ringproxy status says that it is empty:
      # - {name: e, addr: "127.0.0.1:7006", drain: true}
      # The short form, whose name is its host:port:
      # - 127.0.0.1:7005

    # A Redis Cluster goes here, in place of shards and ring; see docs/cluster.md.
    # cluster: [127.0.0.1:7000]

    # Whole databases or key prefixes that live on one shard, for programs that
    # need any transaction or script to work. ringproxy advise says which.
    # pins:
    #   - {db: 5}
    #   - {prefix: "bull:", shard: b}

    # "emulate" runs transactions, RENAME, SUNION and the like over several
    # shards, without atomicity between them.
    cross_shard: refuse

    # "checked" makes a script fail if it uses a key that could be on another shard.
    scripts: unchecked

    # Identical reads that wait together go to the shard as one. No reply is stale.
    coalesce_reads: true

    # "shared" serves thousands of subscribers over a few links. PUBLISH then
    # counts workers in place of subscribers.
    subscriptions: private

    # The status page lists the busiest keys. "hide" leaves their names out.
    hot_keys: show

    # What SLOWLOG GET lists.
    slowlog: {after: 10ms, length: 128}

    # Commands to pass on to every shard though they are refused by default.
    # allow: [config set]

    # Who may log in; see docs/security.md, also for TLS.
    # users:
    #   - {name: default, password: "${APP_PASSWORD}"}
    #   - {name: shop, password: "${SHOP_PASSWORD}", keys: ["shop:*"], deny: ["@dangerous"]}
    #   - {name: jobs, passwords: ["${OLD_PASSWORD}", "${NEW_PASSWORD}"]}
    #   - {name: reports, password_file: reports.txt, read_only: true}
