# The feed brings a file every 30 minutes, 1 to 2 hours late, so a gap of 90 minutes is normal.
# Each alert links to what to do about it. The external label `manual` is put before that link.
groups:
  - name: kustream
    rules:
      - alert: KustreamFeedStale
        # A watcher that has never seen a granule counts from its start. Setting the clock does not change this age.
        expr: min(kustream_last_arrival_age_seconds) > 2 * 3600
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No live granule has arrived for 2 hours.
          runbook_url: "{{ $externalLabels.manual }}docs/monitoring.md#kustreamfeedstale"

      - alert: KustreamBacklogGrowing
        expr: |
          max(kustream_backlog_granules{mode="live"}) > 0
          unless max(kustream_backlog_granules{mode="live"}) < max(kustream_backlog_granules{mode="live"} offset 15m)
        for: 30m
        labels: {severity: critical}
        annotations:
          summary: Live granules have been waiting for 30 minutes and their number is not falling.
          runbook_url: "{{ $externalLabels.manual }}docs/monitoring.md#kustreambackloggrowing"

      - alert: KustreamDeadLetters
        # The second term catches a failure that came before a new worker's first scrape.
        expr: |
          sum by (cause) (
            increase(kustream_failures_total[1h]) > 0
            or (kustream_failures_total > 0 and on (instance) (time() - process_start_time_seconds < 3600))
          )
        labels: {severity: warning}
        annotations:
          summary: "Granules failed in the last hour: {{ $labels.cause }}."
          runbook_url: "{{ $externalLabels.manual }}docs/monitoring.md#kustreamdeadletters"

      - alert: KustreamMatchRateFalling
        # Four orbits, with enough rain to judge by: under 60%, or under four fifths of the week's rate.
        expr: |
          (
            sum(increase(kustream_profiles_total{mode="live", outcome!="fallback"}[6h]))
            / (sum(increase(kustream_profiles_total{mode="live"}[6h])) > 1000)
          ) < clamp_min(
            0.8 * sum(increase(kustream_profiles_total{mode="live", outcome!="fallback"}[7d]))
            / sum(increase(kustream_profiles_total{mode="live"}[7d])),
            0.6
          )
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: The share of live profiles that find a match has fallen.
          runbook_url: "{{ $externalLabels.manual }}docs/monitoring.md#kustreammatchratefalling"

      - alert: KustreamServiceDown
        # A stopped container leaves DNS and so has no `up`; its metrics are simply absent.
        expr: |
          up{job="kustream"} == 0
          or label_replace(absent(kustream_last_arrival_timestamp_seconds), "instance", "any watcher", "", "")
          or label_replace(absent(kustream_library_standards), "instance", "any worker", "", "")
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "No answer from {{ $labels.instance }}."
          runbook_url: "{{ $externalLabels.manual }}docs/monitoring.md#kustreamservicedown"

      - alert: KustreamNotReady
        expr: kustream_ready == 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} runs but cannot work; its /readyz says why."
          runbook_url: "{{ $externalLabels.manual }}docs/monitoring.md#kustreamnotready"

      - alert: KustreamLibraryMismatch
        expr: |
          label_replace(count(count by (id) (kustream_library_info)) > 1, "kind", "workers disagree", "", "")
          or label_replace(max(kustream_library_refused) > 0, "kind", "new library refused", "", "")
          or label_replace(
            sum(increase(kustream_version_mismatches_total{mode="live"}[2h])) > 0, "kind", "other product version", "", ""
          )
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Library mismatch: {{ $labels.kind }}."
          runbook_url: "{{ $externalLabels.manual }}docs/monitoring.md#kustreamlibrarymismatch"

      - alert: KustreamNoticesLost
        expr: |
          sum(
            increase(kustream_lost_notices_total[1h]) > 0
            or (kustream_lost_notices_total > 0 and on (instance) (time() - process_start_time_seconds < 3600))
          )
        labels: {severity: critical}
        annotations:
          summary: "Notices left the bus before a worker read them."
          runbook_url: "{{ $externalLabels.manual }}docs/monitoring.md#kustreamnoticeslost"

      - alert: KustreamBadScans
        expr: sum(increase(kustream_bad_granules_total{mode="live"}[2h])) > 1.5
        labels: {severity: warning}
        annotations:
          summary: "Live granules arrive with most of their scans flagged bad."
          runbook_url: "{{ $externalLabels.manual }}docs/monitoring.md#kustreambadscans"

      - alert: KustreamSourceDown
        expr: kustream_source_up == 0 and on (instance) kustream_source_listings_total{status="failed"} > 0
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: "The source or the inbox cannot be listed; the watcher's /readyz says why."
          runbook_url: "{{ $externalLabels.manual }}docs/monitoring.md#kustreamsourcedown"

      - alert: KustreamDiskFilling
        # Under a twentieth is free; or under a quarter, and the last six hours' trend fills it within a day.
        expr: |
          min by (instance, folder) (
            kustream_disk_free_bytes < 0.05 * kustream_disk_size_bytes
            or (kustream_disk_free_bytes < 0.25 * kustream_disk_size_bytes and predict_linear(kustream_disk_free_bytes[6h], 86400) < 0)
          )
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The disk of `{{ $labels.folder }}` is nearly full, or will be within a day."
          runbook_url: "{{ $externalLabels.manual }}docs/monitoring.md#kustreamdiskfilling"

      - alert: KustreamGaps
        # A late granule closes its gap, so the gap must last.
        expr: max(kustream_recent_gap_seconds) > 600
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: "More than ten minutes of the last five days' observations are missing."
          runbook_url: "{{ $externalLabels.manual }}docs/monitoring.md#kustreamgaps"

      - alert: KustreamFailuresOpen
        expr: max(kustream_open_failures) > 0
        for: 24h
        labels: {severity: warning}
        annotations:
          summary: "Dead letters have been open for a day."
          runbook_url: "{{ $externalLabels.manual }}docs/monitoring.md#kustreamfailuresopen"
