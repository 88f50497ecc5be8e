# A whole cluster on one machine, with viewers, Prometheus and Grafana. See docs/deploy.md.
#   docker compose up
#   COOPCACHE_ORIGIN=https://video.example.org docker compose up

x-confined: &confined
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging: {driver: json-file, options: {max-size: 10m, max-file: "3"}}

x-image: &image
  <<: *confined
  image: coopcache:0.2.0
  pull_policy: never # The secrets service builds it.
  init: true

x-timing: &timing {interval: 5s, timeout: 5s, retries: 3, start_period: 2m}
x-config: &config ./deploy/compose:/etc/coopcache:ro
x-secrets: &secrets secrets:/secrets:ro

x-node: &node
  <<: *image
  environment: [COOPCACHE_ORIGIN, COOPCACHE_POLICY, COOPCACHE_CAPACITY, COOPCACHE_ICCB]
  stop_grace_period: 40s # Keep it above drain_timeout.
  extra_hosts: ["host.docker.internal:host-gateway"]
  volumes: [*config, *secrets]
  healthcheck: {<<: *timing, test: [CMD, is-ready, "9100"]}
  depends_on:
    redis: {condition: service_healthy}

services:
  secrets:
    <<: *confined
    image: coopcache:0.2.0
    pull_policy: build
    build: {context: ., dockerfile: deploy/Dockerfile}
    entrypoint: [make-secrets, /secrets]
    restart: "no"
    network_mode: none
    # Mounted here first, these volumes belong to user 10001, whatever image then uses them.
    volumes: ["secrets:/secrets", "redis:/data", "prometheus:/prometheus"]

  origin:
    <<: *image
    command: origin --listen 0.0.0.0:9000 --delay 30ms
    healthcheck: {<<: *timing, test: [CMD, is-ready, "9000"]}
    depends_on:
      secrets: {condition: service_completed_successfully}

  redis:
    <<: *confined
    image: redis:7.4.6-alpine
    user: "10001:10001"
    entrypoint: [redis-server, /secrets/redis.conf]
    # A purge is acknowledged only once it is on disk, hence a sync for every write.
    command: --dir /data --appendonly yes --appendfsync always --maxmemory-policy noeviction
    volumes: [*secrets, "redis:/data:nocopy"]
    healthcheck:
      <<: *timing
      test: REDISCLI_AUTH=$$(cat /secrets/redis.secret) redis-cli ping | grep -q PONG
    depends_on:
      secrets: {condition: service_completed_successfully}

  c1:
    <<: *node
    command: controller --config /etc/coopcache/cluster.toml --node c1
    ports: ["127.0.0.1:${COOPCACHE_PORT_C1:-7001}:9100"]
  c2:
    <<: *node
    command: controller --config /etc/coopcache/cluster.toml --node c2
    ports: ["127.0.0.1:${COOPCACHE_PORT_C2:-7002}:9100"]

  m1:
    <<: *node
    command: mapping-server --config /etc/coopcache/cluster.toml --node m1
  m2:
    <<: *node
    command: mapping-server --config /etc/coopcache/cluster.toml --node m2
  m3:
    <<: *node
    command: mapping-server --config /etc/coopcache/cluster.toml --node m3

  parent:
    <<: *node
    command: edge --config /etc/coopcache/cluster.toml --node parent
    volumes: [*config, *secrets, "parent:/var/lib/coopcache"]
  e1:
    <<: *node
    command: edge --config /etc/coopcache/cluster.toml --node e1
    volumes: [*config, *secrets, "e1:/var/lib/coopcache"]
    ports: ["127.0.0.1:${COOPCACHE_PORT_E1:-8001}:8000"]
  e2:
    <<: *node
    command: edge --config /etc/coopcache/cluster.toml --node e2
    volumes: [*config, *secrets, "e2:/var/lib/coopcache"]
    ports: ["127.0.0.1:${COOPCACHE_PORT_E2:-8002}:8000"]
  e3:
    <<: *node
    command: edge --config /etc/coopcache/cluster.toml --node e3
    volumes: [*config, *secrets, "e3:/var/lib/coopcache"]
    ports: ["127.0.0.1:${COOPCACHE_PORT_E3:-8003}:8000"]
  e4:
    <<: *node
    command: edge --config /etc/coopcache/cluster.toml --node e4
    volumes: [*config, *secrets, "e4:/var/lib/coopcache"]
    ports: ["127.0.0.1:${COOPCACHE_PORT_E4:-8004}:8000"]

  viewers:
    <<: *image
    # A day at a time, as the run keeps its figures in memory. It is then restarted.
    command: >-
      load --config /etc/coopcache/cluster.toml --rate 20 --duration 1d
      --objects 2000 --size 512KiB --skew 0.1
    volumes: [*config, *secrets]
    depends_on:
      origin: {condition: service_healthy}
      parent: {condition: service_healthy}
      e1: {condition: service_healthy}
      e2: {condition: service_healthy}
      e3: {condition: service_healthy}
      e4: {condition: service_healthy}

  prometheus:
    <<: *confined
    image: prom/prometheus:v3.5.0
    user: "10001:10001"
    entrypoint: [prometheus, --config.file=/etc/prometheus/prometheus.yml]
    command: --storage.tsdb.path=/prometheus --storage.tsdb.retention.size=1GB
    volumes: [*secrets, "./deploy/prometheus:/etc/prometheus:ro", "prometheus:/prometheus:nocopy"]
    ports: ["127.0.0.1:${COOPCACHE_PORT_PROMETHEUS:-9090}:9090"]
    healthcheck:
      <<: *timing
      test: [CMD, promtool, query, instant, "http://127.0.0.1:9090", "1"]
    depends_on:
      secrets: {condition: service_completed_successfully}

  grafana:
    <<: *confined
    image: grafana/grafana:12.1.1
    environment:
      # Anyone on this machine may look. There is no account, so no password to guess.
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_AUTH_BASIC_ENABLED: "false"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/traffic.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_ANALYTICS_CHECK_FOR_PLUGIN_UPDATES: "false"
      GF_PLUGINS_PREINSTALL_DISABLED: "true"
      GF_LOG_LEVEL: warn
    volumes:
      - ./deploy/grafana/datasources.yml:/etc/grafana/provisioning/datasources/coopcache.yml:ro
      - ./deploy/grafana/providers.yml:/etc/grafana/provisioning/dashboards/coopcache.yml:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    ports: ["127.0.0.1:${COOPCACHE_PORT_GRAFANA:-3000}:3000"]
    healthcheck:
      <<: *timing
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:3000/api/health"]
    depends_on:
      prometheus: {condition: service_healthy}

volumes:
  secrets:
  redis:
  parent:
  e1:
  e2:
  e3:
  e4:
  prometheus:
  grafana:
