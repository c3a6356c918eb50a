# Alerts reach nobody until you fill in the receiver below: remove the `#` before one way, and enter your own address.
route:
  receiver: operators
  group_by: [alertname]
  group_wait: 30s
  repeat_interval: 12h

# A source that cannot be listed also makes the watcher unready and the feed stale. One message is enough.
inhibit_rules:
  - source_matchers: [alertname = KustreamSourceDown]
    target_matchers: [alertname = KustreamFeedStale]
  - source_matchers: [alertname = KustreamSourceDown]
    target_matchers: [alertname = KustreamNotReady]
    equal: [instance]

receivers:
  - name: operators
    # webhook_configs:
    #   - url: https://chat.example.org/hooks/kustream
    # email_configs:
    #   - to: operators@example.org
    #     from: kustream@example.org
    #     smarthost: mail.example.org:587
