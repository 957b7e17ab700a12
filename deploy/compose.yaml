# A trial stack on one machine, fed by a simulated city: docker compose -f deploy/compose.yaml up --build
# Status page on port 9464, Grafana on 3000, Prometheus on 9090, Kafka on 9092; all on loopback.
services:
  kafka:
    image: apache/kafka:4.0.0
    ports: ["127.0.0.1:9092:9092"]
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: INSIDE://:19092,HOST://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:19092,HOST://localhost:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    volumes: ["kafka:/var/lib/kafka/data"]
    healthcheck:
      test: ["CMD", "/opt/kafka/bin/kafka-topics.sh", "--bootstrap-server", "localhost:9092", "--list"]
      interval: 10s
      timeout: 10s
      retries: 12

  stream-tatsi:
    build: &build
      context: ..
      dockerfile: deploy/Dockerfile
    environment: &settings
      STREAM_TATSI_KAFKA__BOOTSTRAP_SERVERS: kafka:19092
      STREAM_TATSI_KAFKA__CREATE_TOPICS: "true"
    ports: ["127.0.0.1:9464:9464"]
    volumes: ["state:/var/lib/stream-tatsi"]
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    restart: unless-stopped
    stop_grace_period: 60s

  replay:
    build: *build
    environment: *settings
    entrypoint: [sh, -c]
    command: ["stream-tatsi simulate -o /tmp/city.csv --days 28 && exec stream-tatsi replay /tmp/city.csv --speed 600"]
    healthcheck: {disable: true}
    depends_on:
      kafka: {condition: service_healthy}

  # A real feed in place of the simulated one. Set SOURCE and PRESET, and run: ... --profile poll up --scale replay=0
  poll:
    profiles: [poll]
    build: *build
    environment:
      <<: *settings
      STREAM_TATSI_POLL__SOURCE: ${SOURCE:-}
      STREAM_TATSI_INPUT__PRESET: ${PRESET:-datex2}
    command: [poll]
    volumes: ["polled:/var/lib/stream-tatsi"]
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    restart: unless-stopped
    stop_grace_period: 20s
    healthcheck:
      test: ["CMD", "python", "-c", "import urllib.request as u; u.urlopen('http://127.0.0.1:9465/healthz', timeout=5)"]

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./prometheus:/etc/prometheus:ro"]

  grafana:
    image: grafana/grafana:12.1.0
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/stream-tatsi.json
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro

volumes:
  kafka: {}
  state: {}
  polled: {}
