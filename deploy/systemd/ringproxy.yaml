# List your shards, and then: systemctl enable --now ringproxy
# After a change: systemctl reload ringproxy
# The reference is in /usr/share/doc/ringproxy/docs.
pools:
  default:
    listen: 127.0.0.1:6380
    reshard: auto
    shards:
      - {name: a, addr: "127.0.0.1:6379"}
