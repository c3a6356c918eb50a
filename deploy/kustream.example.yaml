# Every key is described in docs/configuration.md. Relative paths are relative to this file.

source: pps://nrt # NASA's live feed; put PPS_EMAIL in /etc/kustream/secrets.env
# inbox: /var/lib/kustream/inbox # in place of `source`: a folder where granules arrive; only read
library: /var/lib/kustream/library # made by `kustream library build`
products: /var/lib/kustream/products
state: /var/lib/kustream/state # on a local disk

# Besides the source or the inbox, workers read only here, and follow no link that leads elsewhere.
roots:
  - /var/lib/kustream/archive
  - pps://archive

# Leave this section out for the embedded bus, which serves one machine.
# kafka:
#   bootstrap_servers: localhost:9092
#   partitions: 6 # of the topics that kustream creates: at least one per worker
#   client: # passed to kafka-python
#     security_protocol: SASL_SSL
#     sasl_mechanism: SCRAM-SHA-512
#     sasl_plain_username: kustream
#     sasl_plain_password: {env: KUSTREAM_KAFKA_PASSWORD} # or {file: PATH}

# The values below are the defaults.

matching:
  tiers: [envelope, nearest] # [envelope] alone is the paper's method
  tolerance: 0.4
  constraint: auto # or best; or matched, for the similar-profile method by itself
  beam_filling: true # correct Ze for rain that fills the beam unevenly

metrics:
  host: 127.0.0.1
  port: 9464 # the next free one, if this is in use

watch:
  poll_seconds: 30 # how often the source is listed
  settle_seconds: 0.2 # a whole file must stay unchanged this long
  stall_seconds: 300 # an unfinished one is reported after this long
  rescan_seconds: 5 # network mounts send no events

work:
  timeout_seconds: 300
  read_retry_seconds: 30 # for a locked, vanished or unreadable file

downloads:
  max_gb: 4 # a worker holds one download at a time

retention:
  products: {days: null, gb: null} # kept for ever, unless you set one
  downloads: {days: 7, gb: null}
  state: {days: 730, gb: 2}

check: # for `status --check`
  stale_hours: 2
  backlog_minutes: 30
  gap_minutes: 10

embedded:
  retention_hours: 168
  retention_gb: 10

log:
  format: text # or json
  level: info
