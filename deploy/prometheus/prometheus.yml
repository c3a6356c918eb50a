# For the systemd units: list the watcher's port and each worker's.
global:
  scrape_interval: 30s
  evaluation_interval: 1m
  # Where your copy of this repository can be read, ending in a slash. It makes each alert's link one to click.
  # external_labels: {manual: "https://git.example.org/kustream/blob/main/"}
alerting:
  alertmanagers:
    - static_configs: [{targets: ["127.0.0.1:9093"]}]
rule_files: [alerts.yml]
scrape_configs:
  - job_name: kustream
    static_configs:
      - targets: ["127.0.0.1:9464", "127.0.0.1:9465"]
