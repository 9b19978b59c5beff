#!/bin/sh
# Installs the system packages that are missing, saying so first. Usage: install-system.sh PYTHON [tests|qgis]
set -eu
python=$1
missing=""

has_postgis() {
    for folder in /usr/share/postgresql/1[5-9] /usr/share/postgresql/[2-9][0-9] /usr/pgsql-*/share /usr/share/pgsql \
        /opt/homebrew/share/postgresql* /usr/local/share/postgresql* \
        /Applications/Postgres.app/Contents/Versions/*/share/postgresql "$(pg_config --sharedir 2>/dev/null)"; do
        [ -f "$folder/extension/postgis_raster.control" ] && [ -f "$folder/postgres.bki" ] && return 0
    done
    return 1
}

has_postgis || missing="postgresql postgresql-postgis"
"$python" -c 'import ensurepip' 2>/dev/null || missing="$missing python3 python3-venv"
if [ "${2:-}" = qgis ]; then
    /usr/bin/python3 -c 'import qgis.core' 2>/dev/null || missing="$missing python3-qgis qgis-providers fonts-dejavu-core"
fi
if [ "${2:-}" = tests ]; then
    command -v ogrinfo >/dev/null || missing="$missing gdal-bin"
    command -v pgbouncer >/dev/null || [ -x /usr/sbin/pgbouncer ] || missing="$missing pgbouncer"
    command -v nginx >/dev/null || [ -x /usr/sbin/nginx ] || missing="$missing nginx"
    command -v openssl >/dev/null || missing="$missing openssl"
    # Playwright's driver needs it, and a minimal Debian lacks it.
    ! command -v dpkg >/dev/null || dpkg -s libatomic1 >/dev/null 2>&1 || missing="$missing libatomic1"
    command -v chromium >/dev/null || ! grep -qx ID=debian /etc/os-release 2>/dev/null || missing="$missing chromium"
fi

if [ -n "$missing" ]; then
    if ! command -v apt-get >/dev/null; then
        echo "bis needs Python 3.11 and PostgreSQL 15 or later with PostGIS; its tests also need GDAL, PgBouncer and nginx." >&2
        echo "  Fedora: sudo dnf install postgresql-server postgis gdal pgbouncer nginx" >&2
        echo "  macOS:  brew install postgresql@17 postgis gdal pgbouncer nginx" >&2
        exit 1
    fi
    echo "These system packages are missing, and will now be installed with apt-get: $missing"
    sudo=""
    if [ "$(id -u)" != 0 ]; then
        sudo=sudo
        command -v sudo >/dev/null || { echo "That needs root. Have an administrator run: apt-get install $missing" >&2; exit 1; }
    fi
    $sudo true  # asks for the password where it can be seen
    log=$(mktemp)
    # shellcheck disable=SC2086
    if ! { $sudo apt-get update && $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends $missing; } >"$log" 2>&1; then
        tail -n 20 "$log" >&2
        echo "apt-get failed. All that it printed is in $log." >&2
        exit 1
    fi
    rm "$log"
    # The tests start their own, so the services that these packages have just started are not needed.
    for service in pgbouncer nginx; do
        case $missing in *$service*)
            $sudo systemctl disable "$service" >/dev/null 2>&1 || true
            $sudo service "$service" stop >/dev/null 2>&1 || true
        esac
    done
fi
"$python" -c 'import sys; sys.version_info >= (3, 11) or sys.exit("bis needs Python 3.11 or later: make PYTHON=python3.11")'
