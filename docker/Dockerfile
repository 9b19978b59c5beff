# Two images, for amd64 and arm64. `docker compose build --pull` brings both up to date.
ARG POSTGRES_MAJOR=15

FROM postgres:${POSTGRES_MAJOR}-trixie AS database
RUN apt-get update \
    && apt-get install --yes --no-install-recommends "postgresql-$PG_MAJOR-postgis-3" \
    && rm -rf /var/lib/apt/lists/*

# This one has a C compiler, which Cubist needs on arm64.
FROM python:3.13-trixie AS build
COPY . /source
RUN python -m venv /opt/bis && /opt/bis/bin/pip install --no-cache-dir '/source[web,dask,cubist]'

FROM python:3.13-slim-trixie AS bis
ARG POSTGRES_MAJOR
# The client programs are for `bis backup` and `bis restore`, and match the server.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates postgresql-common libexpat1 libgomp1 \
    && /usr/share/postgresql-common/pgdg/apt.postgresql.org.sh -y \
    && apt-get install --yes --no-install-recommends "postgresql-client-$POSTGRES_MAJOR" \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 bis \
    && install --directory --owner bis /backups
COPY --from=build /opt/bis /opt/bis
ENV PATH=/opt/bis/bin:$PATH PYTHONUNBUFFERED=1
USER bis
WORKDIR /home/bis
CMD ["bis", "--help"]
