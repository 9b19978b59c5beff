name: bis

x-bis: &bis
  build:
    context: ..
    dockerfile: docker/Dockerfile
    target: bis
    args: &versions
      POSTGRES_MAJOR: ${BIS_POSTGRES_MAJOR:-15}
  init: true
  restart: unless-stopped

# The services that have the owner's password work in this volume, so that a backup outlives its container.
x-backups: &backups
  working_dir: /backups
  volumes: ["backups:/backups"]

x-owner: &owner
  BIS_DATABASE_URL: postgresql://soil@database/soil
  PGPASSWORD: ${BIS_PASSWORD:?Set BIS_PASSWORD, for the owner of the database}

x-upgraded: &upgraded
  upgrade:
    condition: service_completed_successfully

services:
  database:
    build:
      context: ..
      dockerfile: docker/Dockerfile
      target: database
      args: *versions
    restart: unless-stopped
    shm_size: 1gb
    command: postgres -c shared_buffers=256MB -c work_mem=64MB -c max_wal_size=4GB
    environment:
      PGDATA: /var/lib/postgresql/data
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?Set POSTGRES_PASSWORD, for the superuser}
      BIS_PASSWORD: ${BIS_PASSWORD:?Set BIS_PASSWORD, for the owner of the database}
    ports: ["127.0.0.1:${BIS_DATABASE_PORT:-5432}:5432"]
    volumes:
      - data:/var/lib/postgresql/data
      - ./create-database.sh:/docker-entrypoint-initdb.d/20-bis.sh:ro
    healthcheck:
      # Over TCP, which the server does not offer while it sets up a new volume.
      test: pg_isready --host 127.0.0.1 --username soil
      interval: 5s
      retries: 30

  upgrade:
    <<: [*bis, *backups]
    restart: "no"
    environment:
      <<: *owner
      BIS_CRS: ${BIS_CRS:?Set BIS_CRS, such as EPSG:28992}
    command: [sh, -c, 'bis init --crs "$$BIS_CRS" && bis upgrade']
    depends_on:
      database:
        condition: service_healthy

  # `docker compose run --rm backup` writes the database to the volume `backups`.
  backup:
    <<: [*bis, *backups]
    restart: "no"
    profiles: [backup]
    environment: *owner
    command: [sh, -c, 'bis backup "soil-$$(date +%Y%m%d-%H%M%S).dump"']
    depends_on:
      database:
        condition: service_healthy

  worker:
    <<: [*bis, *backups]
    environment:
      <<: *owner
      BIS_ON_FAILURE: ${BIS_ON_FAILURE:-}
    command: bis worker ${BIS_WORKER_OPTIONS:-}
    stop_grace_period: 30m
    depends_on: *upgraded
    healthcheck:
      test: bis status --check
      interval: 1m

  page:
    <<: *bis
    # No password: people sign in with their own.
    environment:
      BIS_DATABASE_URL: postgresql://database/soil
    command: bis serve --host 0.0.0.0 --port 8080 ${BIS_PAGE_OPTIONS:-}
    ports: ["127.0.0.1:${BIS_PAGE_PORT:-8080}:8080"]
    depends_on: *upgraded
    healthcheck:
      test: python -c "import urllib.request as r; r.urlopen('http://127.0.0.1:8080/static/page.css')"
      interval: 30s

  scheduler:
    <<: *bis
    profiles: [dask]
    command: dask scheduler --port 8786 --no-dashboard
    healthcheck:
      test: python -c "import socket; socket.create_connection(('127.0.0.1', 8786))"
      interval: 10s

  dask-worker:
    <<: *bis
    profiles: [dask]
    command: dask worker tcp://scheduler:8786 --nworkers auto --no-dashboard
    depends_on:
      scheduler:
        condition: service_healthy

volumes:
  data:
  backups:
