# Two nodes, their database and a proxy. docs/cluster.md has the steps. In short, with root.json, key.pem and
# password beside this file:
#   FIRST_START=yes docker compose up --build
name: tuf-auditor-cluster
x-node: &node
  build:
    context: ../..
    dockerfile: deploy/Dockerfile
  command: run --config /etc/tuf-auditor/config.toml ${FIRST_START:+--new-history}
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  secrets: [key, password]
  environment:
    TUF_AUDITOR_STATE: /var/lib/tuf-auditor
  depends_on:
    postgres:
      condition: service_healthy
services:
  node-1:
    <<: *node
    volumes:
      - .:/etc/tuf-auditor:ro
      - node-1:/var/lib/tuf-auditor
  node-2:
    <<: *node
    volumes:
      - .:/etc/tuf-auditor:ro
      - node-2:/var/lib/tuf-auditor
  # One server is one machine again. For production, use a database with a synchronous replica.
  postgres:
    image: postgres:17.6
    restart: unless-stopped
    secrets: [password]
    environment:
      POSTGRES_USER: auditor
      POSTGRES_PASSWORD_FILE: /run/secrets/password
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --username=auditor]
      interval: 2s
      retries: 30
    volumes:
      - postgres:/var/lib/postgresql/data
  proxy:
    image: nginx:1.28.0
    restart: unless-stopped
    ports: ["127.0.0.1:8470:8470"]
    volumes:
      - ./nginx.conf:/etc/nginx/nginx.conf:ro
secrets:
  key:
    file: ./key.pem
  password:
    file: ./password
volumes:
  node-1:
  node-2:
  postgres:
