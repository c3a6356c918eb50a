apiVersion: 1
datasources:
  - name: Prometheus
    uid: kustream-prometheus
    type: prometheus
    access: proxy
    url: $PROMETHEUS_URL # from Grafana's environment
    isDefault: true
    jsonData: {timeInterval: 30s}
