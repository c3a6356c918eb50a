# For compose.yaml: Docker's DNS lists every replica of a service.
global:
  scrape_interval: 30s
  evaluation_interval: 1m
rule_files: [alerts.yml]
scrape_configs:
  - job_name: kustream
    dns_sd_configs:
      - {names: [watcher, worker], type: A, port: 9464}
