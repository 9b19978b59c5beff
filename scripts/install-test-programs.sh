#!/bin/sh
# Installs from conda-forge what a few of the long tests need and Debian 12 lacks: a second, newer PostgreSQL with
# PostGIS, R with aqp, and Compose. They take 1.7 GB in .venv/programs. Without micromamba, those tests skip.
set -eu
folder="$PWD/.venv/programs"
[ ! -x "$folder/bin/pg_ctl" ] || exit 0
if ! command -v micromamba >/dev/null; then
    echo "micromamba is not installed, so the tests that need a newer PostgreSQL, aqp or Compose may skip."
elif [ "$(uname -sm)" != "Linux x86_64" ]; then
    echo "The programs for the tests are installed only on Linux for x86-64, so some tests may skip."
else
    micromamba create --quiet --yes --prefix "$folder" --override-channels --channel conda-forge \
        'postgresql>=17' postgis r-aqp docker-compose
fi
