# A cache on a laptop, with Prometheus and Grafana:
#
#   docker compose up --build
#   redis-cli -p 7010       the cache
#   http://127.0.0.1:3000   Grafana
#
# The cache has no password and redirects clients to loopback, so all three use the host's network and listen only there.
services:
  cache:
    build: .
    image: ringcache:0.3.0
    command: [cache-operator, local, /manifests/demo.yaml]
    network_mode: host
    init: true
    read_only: true
    tmpfs: [/tmp]
    volumes:
      # The folder, so that an edit of the file is seen however it is saved.
      - ./manifests/examples:/manifests:ro

  prometheus:
    image: prom/prometheus:v3.5.0
    command:
      - --config.file=/monitoring/prometheus.yaml
      - --storage.tsdb.path=/prometheus
      - --web.listen-address=127.0.0.1:9090
    network_mode: host
    volumes:
      - ./monitoring:/monitoring:ro

  grafana:
    image: grafana/grafana:12.1.0
    network_mode: host
    environment:
      GF_SERVER_HTTP_ADDR: 127.0.0.1
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/ringcache/dashboards/ringcache.json
    volumes:
      - ./monitoring/grafana/datasources.yaml:/etc/grafana/provisioning/datasources/ringcache.yaml:ro
      - ./monitoring/grafana/dashboards.yaml:/etc/grafana/provisioning/dashboards/ringcache.yaml:ro
      - ./monitoring/dashboard.json:/etc/ringcache/dashboards/ringcache.json:ro
