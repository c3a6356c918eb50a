# The configuration inside the containers of compose.yaml, for NASA's live feed.
source: pps://nrt
roots: [/data/archive, "pps://archive", "earthdata://GPM_2AKu"] # what `replay` may be given
library: /data/library
products: /data/products
state: /data/state
kafka: {bootstrap_servers: "kafka:19092"}
metrics: {host: 0.0.0.0, port: 9464} # Only the stack's own network reaches it.
log: {format: json}
