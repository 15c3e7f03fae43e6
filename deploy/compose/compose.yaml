# Two gateways that share limits and strikes through Redis, and events through PostgreSQL.
# docs/deployment.md shows how to make the .env file that holds the secrets.
name: promptgate

x-gateway: &gateway
  build:
    context: ../..
    dockerfile: deploy/Dockerfile
  environment:
    PROMPTGATE_CONFIG: /etc/promptgate/gateway.toml
    PROMPTGATE_ADMIN_TOKEN: ${PROMPTGATE_ADMIN_TOKEN:?set it in .env}
    PROMPTGATE_SECRET: ${PROMPTGATE_SECRET:?set it in .env}
    PROMPTGATE_AUDIT_URL: postgres://promptgate:${POSTGRES_PASSWORD:?set it in .env}@postgres:5432/promptgate
    REDIS_PASSWORD: ${REDIS_PASSWORD:?set it in .env}
  volumes:
    # The folder and not the file: a mounted file goes stale when an editor replaces it.
    - ./config:/etc/promptgate:ro
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # Longer than the drain.
  stop_grace_period: 135s
  restart: unless-stopped
  depends_on:
    redis: { condition: service_healthy }
    postgres: { condition: service_healthy }

services:
  gateway-1:
    <<: *gateway
    ports: ["127.0.0.1:8484:8484", "127.0.0.1:8485:8485"]

  gateway-2:
    <<: *gateway
    ports: ["127.0.0.1:8486:8484", "127.0.0.1:8487:8485"]

  redis:
    image: redis:7-alpine
    # It holds only counters that expire, so nothing is saved.
    command: [redis-server, --save, "", --requirepass, "${REDIS_PASSWORD:?set it in .env}"]
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?set it in .env}
    healthcheck:
      test: [CMD, redis-cli, ping]
      interval: 5s
    restart: unless-stopped

  postgres:
    image: postgres:17-alpine
    environment:
      POSTGRES_USER: promptgate
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
    volumes:
      - events:/var/lib/postgresql/data
    healthcheck:
      # Over TCP, since the socket already answers while the database is being created.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, promptgate]
      interval: 5s
      start_period: 30s
    restart: unless-stopped

volumes:
  events:
