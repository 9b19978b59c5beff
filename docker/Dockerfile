FROM python:3.12-slim-bookworm AS build
COPY . /source
RUN python -m venv /opt/bis && /opt/bis/bin/pip install --no-cache-dir '/source[web,dask]'

FROM python:3.12-slim-bookworm
# The client programs are for `bis backup` and `bis restore`, and match the server in compose.yaml.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends postgresql-client-15 libexpat1 libgomp1 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 bis
COPY --from=build /opt/bis /opt/bis
ENV PATH=/opt/bis/bin:$PATH PYTHONUNBUFFERED=1
USER bis
WORKDIR /home/bis
CMD ["bis", "--help"]
