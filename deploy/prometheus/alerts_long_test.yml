# promtool test rules alerts_long_test.yml
# Cases that last many hours. promtool evaluates every rule at every step, so they take longer steps.
rule_files: [alerts.yml]
evaluation_interval: 20m
tests:
  - name: a fall from 95 to 65 percent fires, however well a replay matches
    interval: 5m
    input_series:
      - {series: 'kustream_profiles_total{mode="live", outcome="nearest"}', values: 0+95x576 54785+65x120}
      - {series: 'kustream_profiles_total{mode="live", outcome="fallback"}', values: 0+5x576 2915+35x120}
      - {series: 'kustream_profiles_total{mode="replay", outcome="nearest"}', values: 0+9000x700}
    alert_rule_test:
      - {eval_time: 47h, alertname: KustreamMatchRateFalling, exp_alerts: []}
      - eval_time: 56h
        alertname: KustreamMatchRateFalling
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: The share of live profiles that find a match has fallen.
              runbook_url: docs/monitoring.md#kustreammatchratefalling

  - name: a few unmatched profiles are quiet
    interval: 1m
    input_series:
      - {series: 'kustream_profiles_total{mode="live", outcome="nearest"}', values: 0+0x480}
      - {series: 'kustream_profiles_total{mode="live", outcome="fallback"}', values: 0+1x480}
    alert_rule_test:
      - {eval_time: 8h, alertname: KustreamMatchRateFalling, exp_alerts: []}

  - name: KustreamDiskFilling fires before a disk is full, and not for one that stays three quarters full
    interval: 4m
    input_series:
      - {series: 'kustream_disk_size_bytes{instance="w", folder="products"}', values: 1000x200}
      - {series: 'kustream_disk_free_bytes{instance="w", folder="products"}', values: 240x100 240-1.6x99}
    alert_rule_test:
      - {eval_time: 6h, alertname: KustreamDiskFilling, exp_alerts: []}
      - eval_time: 11h
        alertname: KustreamDiskFilling
        exp_alerts:
          - exp_labels: {severity: warning, instance: w, folder: products}
            exp_annotations:
              summary: "The disk of `products` is nearly full, or will be within a day."
              runbook_url: docs/monitoring.md#kustreamdiskfilling

  - name: KustreamGaps ignores a granule that is only late
    interval: 5m
    input_series:
      - {series: 'kustream_recent_gap_seconds{instance="w"}', values: 1800x24 0x12 1800x100}
    alert_rule_test:
      - {eval_time: 7h, alertname: KustreamGaps, exp_alerts: []}
      - eval_time: 10h
        alertname: KustreamGaps
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "More than ten minutes of the last five days' observations are missing."
              runbook_url: docs/monitoring.md#kustreamgaps

  - name: KustreamFailuresOpen waits a day
    interval: 5m
    input_series:
      - {series: 'kustream_open_failures{instance="w"}', values: 1x300}
    alert_rule_test:
      - {eval_time: 23h, alertname: KustreamFailuresOpen, exp_alerts: []}
      - eval_time: 25h
        alertname: KustreamFailuresOpen
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "Dead letters have been open for a day."
              runbook_url: docs/monitoring.md#kustreamfailuresopen
