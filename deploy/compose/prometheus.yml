global: {scrape_interval: 15s, evaluation_interval: 15s}
rule_files: [alerts.yml]
scrape_configs:
  - job_name: ringproxy
    static_configs:
      - targets: ["ringproxy:9380"]
