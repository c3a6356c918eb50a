# For compose.yaml: Docker's DNS lists every replica of a service.
global:
  scrape_interval: 30s
  evaluation_interval: 1m
  # Where your copy of this repository can be read, ending in a slash. It makes each alert's link one to click.
  # external_labels: {manual: "https://git.example.org/kustream/blob/main/"}
alerting:
  alertmanagers:
    - static_configs: [{targets: ["alertmanager:9093"]}]
rule_files: [alerts.yml]
scrape_configs:
  - job_name: kustream
    dns_sd_configs:
      - {names: [watcher, worker], type: A, port: 9464}
