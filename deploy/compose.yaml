# The whole stack on one machine:
#
#   GRAFANA_PASSWORD=... PPS_EMAIL=... EARTHDATA_TOKEN=... docker compose up --detach --build
#
# It builds a V08 library from NASA's archive, and follows NASA's live feed. To use your own folders instead, set
# KUSTREAM_ARCHIVE and KUSTREAM_INBOX to absolute paths that user 10001 may read.
# Add `--scale worker=4` for more workers.
name: kustream

x-kustream: &kustream
  build: {context: .., dockerfile: deploy/Dockerfile}
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  environment:
    PPS_EMAIL: ${PPS_EMAIL:-}
    EARTHDATA_TOKEN: ${EARTHDATA_TOKEN:-}
    EARTHDATA_USERNAME: ${EARTHDATA_USERNAME:-}
    EARTHDATA_PASSWORD: ${EARTHDATA_PASSWORD:-}
    HOST_INBOX: ${KUSTREAM_INBOX:-}
    HOST_ARCHIVE: ${KUSTREAM_ARCHIVE:-}
  volumes:
    - ./compose.${KUSTREAM_INBOX:+inbox.}kustream.yaml:/etc/kustream/kustream.yaml:ro
    - ${KUSTREAM_INBOX:-unused}:/data/inbox:ro
    - ${KUSTREAM_ARCHIVE:-unused}:/data/archive:ro
    - library:/data/library
    - products:/data/products
    - state:/data/state

x-service: &service
  <<: *kustream
  restart: unless-stopped
  stop_grace_period: 15s
  healthcheck:
    test: [CMD, python, -c, "import urllib.request as u; u.urlopen('http://127.0.0.1:9464/readyz', timeout=5)"]
    interval: 30s
    timeout: 10s
    start_period: 60s

services:
  kafka:
    image: apache/kafka:4.1.0
    restart: unless-stopped
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_LISTENERS: INSIDE://:19092,HOST://:9092,CONTROLLER://localhost:9093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:19092,HOST://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      # As long as notices are kept, so that workers that were down for weeks resume where they were.
      KAFKA_OFFSETS_RETENTION_MINUTES: "43200"
      # kustream creates its topics itself. The broker would bring a deleted one back with 1 partition and 7 days.
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-broker-api-versions.sh, --bootstrap-server, "localhost:19092"]
      interval: 30s
      timeout: 20s
      start_period: 60s

  # Adds what is new in the archive to the library, and ends. A bad file among good ones does not hold up the workers.
  library:
    <<: *kustream
    entrypoint: [sh, -c]
    command:
      - |
        # Compose would take a relative path from deploy/, and mount an empty folder there without a word.
        for folder in "$${HOST_INBOX:-/}" "$${HOST_ARCHIVE:-/}"; do
          case "$$folder" in /* | [A-Za-z]:[\\/]*) ;; *)
            echo "error: KUSTREAM_INBOX and KUSTREAM_ARCHIVE must be absolute paths, not $$folder" >&2; exit 2
          esac
        done
        build() { kustream library build "$$@" --out /data/library --append || kustream library info /data/library; }
        if [ -n "$$HOST_ARCHIVE" ]; then
          build /data/archive
        else
          # V08 is the live feed's version. If NASA has not reprocessed 2023, take the months that came only in V08.
          nasa="earthdata://GPM_2AKu --product-version V08 --sample 200"
          build $$nasa --start 2023-01-01 --end 2023-12-31 || build $$nasa --start 2026-03-01
        fi

  watcher:
    <<: *service
    command: [watch, --config, /etc/kustream/kustream.yaml]
    depends_on:
      kafka: {condition: service_healthy}

  worker:
    <<: *service
    command: [work, --config, /etc/kustream/kustream.yaml]
    deploy: {replicas: 2}
    depends_on:
      kafka: {condition: service_healthy}
      library: {condition: service_completed_successfully}

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    command: [--config.file=/etc/prometheus/prometheus.compose.yml, --storage.tsdb.path=/prometheus]
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]
    healthcheck:
      test: [CMD, wget, --quiet, --spider, "http://127.0.0.1:9090/-/ready"]
      interval: 30s

  # Fill in the receiver in alertmanager/alertmanager.yml.
  alertmanager:
    image: prom/alertmanager:v0.28.1
    restart: unless-stopped
    command: [--config.file=/etc/alertmanager/alertmanager.yml, --storage.path=/alertmanager, --cluster.listen-address=]
    ports: ["127.0.0.1:9093:9093"]
    volumes: ["./alertmanager:/etc/alertmanager:ro", "alertmanager:/alertmanager"]
    healthcheck:
      test: [CMD, wget, --quiet, --spider, "http://127.0.0.1:9093/-/ready"]
      interval: 30s

  grafana:
    image: grafana/grafana:12.1.1
    restart: unless-stopped
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?choose the admin password of Grafana}
      GF_USERS_ALLOW_SIGN_UP: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/kustream.json
      PROMETHEUS_URL: http://prometheus:9090
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    depends_on:
      prometheus: {condition: service_healthy}
    healthcheck:
      test: [CMD, wget, --quiet, --spider, "http://127.0.0.1:3000/api/health"]
      interval: 30s

volumes:
  alertmanager:
  grafana:
  kafka:
  library:
  products:
  prometheus:
  state:
  unused:
