# forecached, Prometheus and Grafana: `docker compose -f deploy/compose.yaml up`.
# A restart is cold, as with memcached. docs/operations.md explains -e, and its risk.
# Every port is published on loopback only.
name: forecached
services:
  forecached:
    build: ..
    command: [-m, "1024"]
    mem_limit: 1200m
    read_only: true
    cap_drop: [ALL]
    ports: ["127.0.0.1:11211:11211", "127.0.0.1:9151:9151"]
  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./alerts.yml:/etc/prometheus/alerts.yml:ro
  grafana:
    image: grafana/grafana:12.1.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ../grafana/provisioning:/etc/grafana/provisioning:ro
      - ../grafana/dashboards:/etc/grafana/dashboards:ro
