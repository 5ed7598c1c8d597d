# docker compose -f deploy/compose/compose.yaml up --build
name: ringproxy

x-shard: &shard
  image: redis:7
  command: [redis-server, --appendonly, "yes"]
  restart: unless-stopped

services:
  a: {<<: *shard, volumes: ["a:/data"]}
  b: {<<: *shard, volumes: ["b:/data"]}
  c: {<<: *shard, volumes: ["c:/data"]}

  ringproxy:
    build: ../..
    command: [--config, /etc/ringproxy/ringproxy.yaml, --watch]
    # The directory, since an editor that replaces a file breaks a mount of just that file.
    volumes: [".:/etc/ringproxy:ro"]
    ports: ["127.0.0.1:6380:6380", "127.0.0.1:9380:9380"]
    depends_on: [a, b, c]
    read_only: true
    restart: unless-stopped
    stop_grace_period: 15s

  prometheus:
    image: prom/prometheus
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../prometheus/alerts.yml:/etc/prometheus/alerts.yml:ro
    ports: ["127.0.0.1:9090:9090"]
    restart: unless-stopped

volumes: {a: {}, b: {}, c: {}}
