# One origin and any number of peers, on a network with no way out. See docs/docker.md.
#
#   SWARM_FILE=./model.bin docker compose up --build --scale peer=8

x-common: &common
  image: ${SWARM_IMAGE:-sncpeer}
  entrypoint: [sh, -c]
  networks: [swarm]
  # Docker answers for the services. While one is down, its name must not be asked of the world.
  dns: [127.0.0.1]
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  origin:
    <<: *common
    build:
      context: .
      dockerfile: docker/Dockerfile
      args:
        BASE_IMAGE: ${SWARM_BASE_IMAGE:-python:3.12-slim}
    command:
      - >-
        exec sncpeer seed /content --channel content --id-file /id/swarm --advertise origin:7420
        --no-mdns ${SWARM_SEED_ARGS:-} >/tmp/id
    volumes:
      - type: bind
        source: ${SWARM_FILE:-./README.md}
        target: /content
        read_only: true
      - id:/id
      - origin-state:/state # the key, so that a restart gives the same id
    # Healthy once this run has printed its id, however long hashing takes. The file in /id may
    # still be that of an earlier run until then.
    healthcheck:
      test: [CMD, test, -s, /tmp/id]
      interval: 2s
      start_period: 24h

  peer:
    <<: *common
    depends_on:
      origin:
        condition: service_healthy
    # The name "peer" stands for all of them, so they find each other while the origin is away.
    command:
      - >-
        exec sncpeer fetch @/id/swarm --as /data/content --follow --force --json
        --peer peer:7420 --no-mdns ${SWARM_FETCH_ARGS:-} >/tmp/result.json
    volumes:
      - id:/id:ro
      - /data
      - /state
    # Healthy once its copy is verified.
    healthcheck:
      test: [CMD, test, -s, /tmp/result.json]
      interval: 2s
      start_period: 24h

networks:
  swarm:
    internal: true

volumes:
  id:
  origin-state:
