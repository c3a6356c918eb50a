# The configuration inside the containers of compose.yaml, when KUSTREAM_INBOX is set.
inbox: /data/inbox
roots: [/data/archive]
library: /data/library
products: /data/products
state: /data/state
kafka: {bootstrap_servers: "kafka:19092"}
metrics: {host: 0.0.0.0, port: 9464} # Only the stack's own network reaches it.
log: {format: json}
