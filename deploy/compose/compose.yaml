# Put the repository's root.json beside this file, edit config.toml and ../prometheus/alertmanager.yml, then:
#   GRAFANA_PASSWORD=… docker compose up --build
name: tuf-auditor
services:
  tuf-auditor:
    build:
      context: ../..
      dockerfile: deploy/Dockerfile
    restart: unless-stopped
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    ports: ["127.0.0.1:8470:8470"]
    environment:
      TUF_AUDITOR_STATE: /var/lib/tuf-auditor
    volumes:
      - .:/etc/tuf-auditor:ro
      - state:/var/lib/tuf-auditor
  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ../prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
  alertmanager:
    image: prom/alertmanager:v0.28.1
    restart: unless-stopped
    command: [--config.file=/etc/alertmanager/alertmanager.yml, --storage.path=/alertmanager, --cluster.listen-address=]
    ports: ["127.0.0.1:9093:9093"]
    volumes:
      - ../prometheus/alertmanager.yml:/etc/alertmanager/alertmanager.yml:ro
      - alertmanager:/alertmanager
  grafana:
    image: grafana/grafana:12.1.0
    restart: unless-stopped
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?choose a password for Grafana}
    volumes:
      - ./grafana/datasource.yml:/etc/grafana/provisioning/datasources/tuf-auditor.yml:ro
      - ./grafana/dashboards.yml:/etc/grafana/provisioning/dashboards/tuf-auditor.yml:ro
      - ../../dashboards:/etc/grafana/dashboards:ro
volumes:
  state:
  prometheus:
  alertmanager:
