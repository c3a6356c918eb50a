# promtool test rules alerts_test.yml
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - name: a normal gap is quiet, and a dead feed fires
    interval: 1m
    input_series:
      - {series: 'kustream_last_arrival_age_seconds{instance="w"}', values: 0+0x29 0+60x170}
    alert_rule_test:
      - {eval_time: 2h, alertname: KustreamFeedStale, exp_alerts: []}
      - eval_time: 2h40m
        alertname: KustreamFeedStale
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No live granule has arrived for 2 hours.
              runbook_url: docs/monitoring.md#kustreamfeedstale

  - name: a live backlog that grows fires
    interval: 1m
    input_series:
      - {series: 'kustream_backlog_granules{mode="live"}', values: 0+0x29 1+0x29 2+0x29}
    alert_rule_test:
      - eval_time: 70m
        alertname: KustreamBacklogGrowing
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: Live granules have been waiting for 30 minutes and their number is not falling.
              runbook_url: docs/monitoring.md#kustreambackloggrowing

  - name: a shrinking backlog and a replay are quiet
    interval: 1m
    input_series:
      - {series: 'kustream_backlog_granules{mode="live"}', values: 200-1x90}
      - {series: 'kustream_backlog_granules{mode="replay"}', values: 0+100x90}
    alert_rule_test:
      - {eval_time: 70m, alertname: KustreamBacklogGrowing, exp_alerts: []}

  - name: a dead letter fires for an hour
    interval: 1m
    input_series:
      - {series: 'kustream_failures_total{cause="corrupt"}', values: 0+0x30 1+0x120}
    alert_rule_test:
      - {eval_time: 20m, alertname: KustreamDeadLetters, exp_alerts: []}
      - eval_time: 40m
        alertname: KustreamDeadLetters
        exp_alerts: &dead
          - exp_labels: {severity: warning, cause: corrupt}
            exp_annotations:
              summary: "Granules failed in the last hour: corrupt."
              runbook_url: docs/monitoring.md#kustreamdeadletters
      - {eval_time: 2h, alertname: KustreamDeadLetters, exp_alerts: []}

  - name: a dead letter before the first scrape fires too
    interval: 1m
    input_series:
      - {series: 'kustream_failures_total{instance="a", cause="corrupt"}', values: 1+0x120}
      - {series: 'process_start_time_seconds{instance="a"}', values: 0+0x120}
    alert_rule_test:
      - {eval_time: 5m, alertname: KustreamDeadLetters, exp_alerts: *dead}
      - {eval_time: 90m, alertname: KustreamDeadLetters, exp_alerts: []}

  - name: a restart is quiet, and a service that stays down or vanishes fires
    interval: 1m
    input_series:
      - {series: 'up{job="kustream", instance="w"}', values: 1+0x5 0 0 1+0x20 0+0x30}
      - {series: kustream_last_arrival_timestamp_seconds, values: 1+0x60}
      - {series: kustream_library_standards, values: 1+0x25}
    alert_rule_test:
      - {eval_time: 7m, alertname: KustreamServiceDown, exp_alerts: []}
      - eval_time: 45m
        alertname: KustreamServiceDown
        exp_alerts:
          - exp_labels: {severity: critical, job: kustream, instance: w}
            exp_annotations:
              summary: No answer from w.
              runbook_url: docs/monitoring.md#kustreamservicedown
          - exp_labels: {severity: critical, instance: any worker}
            exp_annotations:
              summary: No answer from any worker.
              runbook_url: docs/monitoring.md#kustreamservicedown

  - name: a short outage is quiet, and a long one fires
    interval: 1m
    input_series:
      - {series: 'kustream_ready{instance="a"}', values: 1 0+0x5 1+0x10 0+0x20}
    alert_rule_test:
      - {eval_time: 6m, alertname: KustreamNotReady, exp_alerts: []}
      - eval_time: 35m
        alertname: KustreamNotReady
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: a runs but cannot work; its /readyz says why.
              runbook_url: docs/monitoring.md#kustreamnotready

  - name: one library is quiet, and each kind of mismatch fires
    interval: 1m
    input_series:
      - {series: 'kustream_library_info{instance="a", id="old"}', values: 1+0x90}
      - {series: 'kustream_library_info{instance="b", id="old"}', values: 1+0x30 stale}
      - {series: 'kustream_library_info{instance="b", id="new"}', values: _x31 1+0x60}
      - {series: 'kustream_library_refused{instance="a"}', values: 0+0x30 1+0x60}
      - {series: 'kustream_version_mismatches_total{mode="live"}', values: 0+0x30 1+0x60}
    alert_rule_test:
      - {eval_time: 25m, alertname: KustreamLibraryMismatch, exp_alerts: []}
      - eval_time: 60m
        alertname: KustreamLibraryMismatch
        exp_alerts:
          - exp_labels: {severity: warning, kind: workers disagree}
            exp_annotations:
              summary: "Library mismatch: workers disagree."
              runbook_url: docs/monitoring.md#kustreamlibrarymismatch
          - exp_labels: {severity: warning, kind: new library refused}
            exp_annotations:
              summary: "Library mismatch: new library refused."
              runbook_url: docs/monitoring.md#kustreamlibrarymismatch
          - exp_labels: {severity: warning, kind: other product version}
            exp_annotations:
              summary: "Library mismatch: other product version."
              runbook_url: docs/monitoring.md#kustreamlibrarymismatch

  - name: KustreamNoticesLost is quiet at first, and then fires
    interval: 1m
    input_series:
      - {series: 'kustream_lost_notices_total{instance="w", mode="live"}', values: 0+0x20 3+0x20}
    alert_rule_test:
      - {eval_time: 15m, alertname: KustreamNoticesLost, exp_alerts: []}
      - eval_time: 30m
        alertname: KustreamNoticesLost
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "Notices left the bus before a worker read them."
              runbook_url: docs/monitoring.md#kustreamnoticeslost

  - name: KustreamBadScans is quiet at first, and then fires
    interval: 1m
    input_series:
      - {series: 'kustream_bad_granules_total{instance="w", mode="live"}', values: 0+0x29 1+0x29 2+0x29}
    alert_rule_test:
      - {eval_time: 50m, alertname: KustreamBadScans, exp_alerts: []}
      - eval_time: 80m
        alertname: KustreamBadScans
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "Live granules arrive with most of their scans flagged bad."
              runbook_url: docs/monitoring.md#kustreambadscans

  - name: KustreamSourceDown ignores a short failure
    interval: 1m
    input_series:
      - {series: 'kustream_source_up{instance="w"}', values: 1x9 0x4 1x9 0x30}
      - {series: 'kustream_source_listings_total{instance="w", status="failed"}', values: 0x9 1+1x50}
    alert_rule_test:
      - {eval_time: 14m, alertname: KustreamSourceDown, exp_alerts: []}
      - eval_time: 45m
        alertname: KustreamSourceDown
        exp_alerts:
          - exp_labels: {severity: critical, instance: w}
            exp_annotations:
              summary: "The source or the inbox cannot be listed; the watcher's /readyz says why."
              runbook_url: docs/monitoring.md#kustreamsourcedown
