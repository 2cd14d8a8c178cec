# Two proxies that share their counts in Redis, in front of one origin. See docs/deployment.md.
name: headgate

x-proxy: &proxy
  build: ../../..
  environment:
    HEADGATE_SECRET: ${HEADGATE_SECRET:?make one with openssl rand -hex 32}
    HEADGATE_ADMIN_TOKEN: ${HEADGATE_ADMIN_TOKEN:?make one with openssl rand -hex 32}
  volumes:
    # The folder and not the file: a mounted file does not follow an editor's rename.
    - ./config:/etc/headgate:ro
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped
  # Longer than the policy's listen.drain_timeout, which is 25s unless set.
  stop_grace_period: 45s
  depends_on:
    redis: { condition: service_healthy }
    origin: { condition: service_started }

services:
  proxy-a:
    <<: *proxy
    ports: ["127.0.0.1:8081:8080", "127.0.0.1:9091:9090"]

  proxy-b:
    <<: *proxy
    ports: ["127.0.0.1:8082:8080", "127.0.0.1:9092:9090"]

  # It publishes no port, so only these services reach it.
  redis:
    image: docker.io/library/redis:7-alpine
    command: [redis-server, --appendonly, "yes", --maxmemory-policy, noeviction]
    volumes: ["redis:/data"]
    restart: unless-stopped
    healthcheck:
      test: [CMD, redis-cli, ping]
      interval: 2s

  # Put your service here.
  origin:
    image: docker.io/library/python:3-alpine
    command: [python, -m, http.server, "3000", --directory, /srv]
    init: true

volumes:
  redis:
