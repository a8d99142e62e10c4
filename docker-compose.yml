# docker compose up                       an origin, a proxy on 127.0.0.1:7401, and one run of the load generator
# docker compose --profile replicas up    also BaseX, NATS and three replicas on 127.0.0.1:7411 to 7413
#
# Set MINVIEW_TOKEN to require that token. Without it, the servers are open to this machine alone.

x-minview: &minview
  image: minview:local
  # The origin's service builds it, and no registry has it.
  pull_policy: never
  stop_grace_period: 30s

x-access: &access
  MINVIEW_WRITE_TOKEN: ${MINVIEW_TOKEN:-}
  MINVIEW_NO_AUTH: "true"
  MINVIEW_ALLOW_HOST: origin,proxy

x-probe: &probe
  interval: 2s
  timeout: 5s
  retries: 30

x-replica: &replica
  <<: *minview
  profiles: [replicas]
  command: [proxy, --listen, "0.0.0.0:7401", --origin, "basex://admin@basex:1984", --nats, "nats://nats:4222"]
  environment:
    <<: *access
    # BaseX's first password. Its port is not published.
    MINVIEW_ORIGIN_PASSWORD: admin
  healthcheck:
    <<: *probe
    test: [CMD, curl, -fsS, "http://127.0.0.1:7401/readyz"]
  depends_on:
    basex: {condition: service_healthy}
    nats: {condition: service_healthy}
  restart: unless-stopped

services:
  origin:
    <<: *minview
    build:
      context: .
      target: minview
    command: [origin, --listen, "0.0.0.0:7400", --data, /data]
    environment: *access
    ports: ["127.0.0.1:7400:7400"]
    volumes: ["documents:/data"]
    healthcheck:
      <<: *probe
      test: [CMD, curl, -fsS, "http://127.0.0.1:7400/readyz"]
    restart: unless-stopped

  proxy:
    <<: *minview
    command: [proxy, --listen, "0.0.0.0:7401", --origin, "http://origin:7400"]
    environment:
      <<: *access
      MINVIEW_ORIGIN_TOKEN: ${MINVIEW_TOKEN:-}
    ports: ["127.0.0.1:7401:7401"]
    healthcheck:
      <<: *probe
      test: [CMD, curl, -fsS, "http://127.0.0.1:7401/readyz"]
    depends_on:
      origin: {condition: service_healthy}
    restart: unless-stopped

  loadgen:
    <<: *minview
    command: [loadgen, --origin, "http://origin:7400", --size, 2MB]
    environment:
      MINVIEW_TOKEN: ${MINVIEW_TOKEN:-}
    depends_on:
      origin: {condition: service_healthy}

  basex:
    profiles: [replicas]
    build:
      context: .
      target: basex
    command: [basexserver, -n0.0.0.0, -p1984]
    volumes: ["databases:/data"]
    healthcheck:
      <<: *probe
      # It must log in: BaseX counts a bare connection as a failed login, and soon locks that address out.
      test: [CMD, basexclient, -n127.0.0.1, -p1984, -Uadmin, -Padmin, -q1]
      interval: 10s
    restart: unless-stopped

  nats:
    profiles: [replicas]
    image: nats:2.10-alpine
    command: [nats-server, -js, --store_dir, /data, --addr, 0.0.0.0, --port, "4222", --http_port, "8222"]
    volumes: ["log:/data"]
    healthcheck:
      <<: *probe
      test: [CMD, wget, -qO-, "http://127.0.0.1:8222/healthz"]
    restart: unless-stopped

  replica-1:
    <<: *replica
    ports: ["127.0.0.1:7411:7401"]

  replica-2:
    <<: *replica
    ports: ["127.0.0.1:7412:7401"]

  replica-3:
    <<: *replica
    ports: ["127.0.0.1:7413:7401"]

volumes:
  documents:
  databases:
  log:
