# Kafka, Redis, two workers, the gateway and the monitor on one machine: see docs/operations.md.
# `--profile demo` adds a simulated feed. EXPERIMENT=./trial.toml names your own file.
name: stream-alloc

x-service: &service
  build:
    context: .
    dockerfile: deploy/Dockerfile
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  volumes:
    - type: bind
      source: ${EXPERIMENT:-./deploy/demo/experiment.toml}
      target: /etc/stream-alloc/experiment.toml
      read_only: true
  healthcheck:
    test:
      - CMD
      - python
      - -c
      - import urllib.request as web; web.urlopen("http://127.0.0.1:6066/readyz")
    interval: 10s
    start_period: 60s

services:
  kafka:
    image: apache/kafka:4.4.0
    restart: unless-stopped
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: HOST://:9092,INTERNAL://:19092,CONTROLLER://localhost:9093
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,INTERNAL://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,INTERNAL:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INTERNAL
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: 0
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-broker-api-versions.sh, --bootstrap-server, "kafka:19092"]
      interval: 10s
      timeout: 30s
      start_period: 60s

  redis:
    image: redis:7
    restart: unless-stopped
    command: [redis-server, --appendonly, "yes", --maxmemory-policy, noeviction]
    ports: ["127.0.0.1:6379:6379"]
    volumes: ["redis:/data"]
    healthcheck:
      test: [CMD, redis-cli, ping]
      interval: 5s

  worker:
    <<: *service
    command:
      - worker
      - /etc/stream-alloc/experiment.toml
      - --broker=kafka:19092
      - --store=redis://redis:6379
      - --web-host=0.0.0.0
      - --web-port=6066
    environment:
      STREAM_ALLOC_SECRET: ${STREAM_ALLOC_SECRET:?make one with `openssl rand -hex 32` and keep it in .env}
    deploy:
      replicas: 2
    stop_grace_period: 30s
    depends_on:
      kafka: { condition: service_healthy }
      redis: { condition: service_healthy }

  # A role whose token is empty is closed: see docs/serve.md.
  gateway:
    <<: *service
    command:
      - serve
      - /etc/stream-alloc/experiment.toml
      - --broker=kafka:19092
      - --web-host=0.0.0.0
      - --web-port=6066
    environment:
      STREAM_ALLOC_ENROLMENT_TOKEN: ${STREAM_ALLOC_ENROLMENT_TOKEN:-}
      STREAM_ALLOC_OUTCOMES_TOKEN: ${STREAM_ALLOC_OUTCOMES_TOKEN:-}
      STREAM_ALLOC_OPERATOR_TOKEN: ${STREAM_ALLOC_OPERATOR_TOKEN:-}
      STREAM_ALLOC_MONITOR_TOKEN: ${STREAM_ALLOC_MONITOR_TOKEN:?make one with `openssl rand -hex 32` and keep it in .env}
    ports: ["127.0.0.1:8080:6066"]
    stop_grace_period: 30s
    depends_on:
      kafka: { condition: service_healthy }

  monitor:
    <<: *service
    command:
      - monitor
      - /etc/stream-alloc/experiment.toml
      - --broker=kafka:19092
      - --web-host=0.0.0.0
      - --web-port=6066
    environment:
      STREAM_ALLOC_MONITOR_TOKEN: ${STREAM_ALLOC_MONITOR_TOKEN:?make one with `openssl rand -hex 32` and keep it in .env}
    ports: ["127.0.0.1:6066:6066"]
    depends_on:
      kafka: { condition: service_healthy }

  feed:
    <<: *service
    profiles: [demo]
    entrypoint: [python, /demo/feed.py]
    command: ["kafka:19092"]
    volumes: ["./deploy/demo:/demo:ro"]
    healthcheck:
      disable: true
    depends_on:
      worker: { condition: service_healthy }

volumes:
  kafka:
  redis:
