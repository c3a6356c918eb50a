apiVersion: 1
providers:
  - name: kustream
    type: file
    options: {path: /etc/grafana/dashboards}
