# Two stateless gateways and a Cache Manager, on shared PostgreSQL and Redis. docs/deployment.md has the steps.

x-soapcache: &soapcache
  build: .
  init: true
  restart: unless-stopped
  stop_grace_period: 60s
  volumes:
    - ./docker/soapcache.yaml:/data/soapcache.yaml:ro
  environment:
    DATABASE_URL: postgres://soapcache:${SOAPCACHE_DB_PASSWORD:?see docs/deployment.md}@postgres:5432/soapcache
    REDIS_URL: redis://redis:6379
    SOAPCACHE_SECRET: ${SOAPCACHE_SECRET:?see docs/deployment.md}
    UPSTREAM: ${UPSTREAM:?see docs/deployment.md}
  depends_on:
    postgres: { condition: service_healthy }
    redis: { condition: service_healthy }

x-healthcheck: &healthcheck
  test: [CMD, node, -e, "fetch('http://127.0.0.1:8081/healthz').then((reply) => process.exit(reply.ok ? 0 : 1))"]
  interval: 10s
  timeout: 5s

services:
  gateway-1:
    <<: *soapcache
    command: [serve]
    ports: ["127.0.0.1:8080:8080", "127.0.0.1:8081:8081"]
    healthcheck: *healthcheck
  gateway-2:
    <<: *soapcache
    command: [serve]
    ports: ["127.0.0.1:8090:8080", "127.0.0.1:8091:8081"]
    healthcheck: *healthcheck
  manager:
    <<: *soapcache
    command: [manager, run]
  postgres:
    image: postgres:18
    restart: unless-stopped
    environment:
      POSTGRES_USER: soapcache
      POSTGRES_PASSWORD: ${SOAPCACHE_DB_PASSWORD:?see docs/deployment.md}
    volumes: ["postgres:/var/lib/postgresql"]
    healthcheck:
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, soapcache]
      interval: 2s
      retries: 30
  redis:
    image: redis:7
    restart: unless-stopped
    command: [redis-server, --appendonly, "yes", --maxmemory-policy, noeviction]
    volumes: ["redis:/data"]
    healthcheck:
      test: [CMD, redis-cli, ping]
      interval: 2s
      retries: 30

volumes:
  postgres:
  redis:
