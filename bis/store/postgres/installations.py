"""Finding PostgreSQL's programs, of which several major versions may be installed."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from bis.errors import BisError
from bis.messages import Option

OLDEST_POSTGRESQL = 15
_HOMEBREW = ("opt/homebrew", "usr/local", "home/linuxbrew/.linuxbrew")
_USUAL_PLACES = (
    "usr/lib/postgresql/*/bin",
    "usr/pgsql-*/bin",
    *(f"{brew}/opt/{name}/bin" for brew in _HOMEBREW for name in ("postgresql", "postgresql@*", "libpq")),
    "Applications/Postgres.app/Contents/Versions/[0-9]*/bin",
    "Program Files/PostgreSQL/*/bin",
)
_ROOT = Path(os.environ.get("SYSTEMDRIVE", "") + "/")
_HINTS = {"darwin": "brew install postgresql@17 postgis, or Postgres.app", "win32": "its installer for Windows"}


class Programs(NamedTuple):
    """The folder with the programs of one major version of PostgreSQL."""

    version: int
    folder: Path


def _missing(what: str) -> BisError:
    hint = _HINTS.get(sys.platform, "sudo dnf install postgresql-server postgis")
    if shutil.which("apt-get"):
        hint = "sudo apt-get install postgresql postgresql-postgis"
    return BisError(
        f"{what} is not installed.",
        f"Install PostgreSQL {OLDEST_POSTGRESQL} or later with PostGIS ({hint}), set BIS_POSTGRES_BIN to the folder of "
        "its programs, or use an existing server with " + Option("db", "URL") + ".",
    )


def _chosen() -> list[Path]:
    chosen = os.environ.get("BIS_POSTGRES_BIN")
    return [Path(chosen).absolute()] if chosen else []


def _usual() -> list[Path]:
    folders = [folder for pattern in _USUAL_PLACES for folder in _ROOT.glob(pattern)]
    for on_path in os.get_exec_path():
        if pg_dump := shutil.which("pg_dump", path=on_path):
            folders.append(Path(pg_dump).resolve().parent)
    return folders


def _printed_by(program: str | Path, option: str) -> str:
    return subprocess.run([program, option], capture_output=True, text=True).stdout.strip()


def _installed_in(folders: list[Path]) -> list[Programs]:
    installed = []
    for folder in dict.fromkeys(folders):
        if pg_dump := shutil.which("pg_dump", path=folder):
            version = re.search(r"\) (\d+)", _printed_by(pg_dump, "--version"))
            if version:
                installed.append(Programs(int(version[1]), folder))
    return installed


def client_programs(major: int) -> list[Programs]:
    """The pg_dump, pg_restore and psql that can serve this major version, the nearest version first."""
    suitable = [programs for programs in _installed_in(_chosen() + _usual()) if programs.version >= major]
    if not suitable:
        raise _missing(f"pg_dump {major}")
    return sorted(suitable, key=lambda programs: programs.version)


def server_programs(major: int | None = None) -> Path:
    """The folder of the newest PostgreSQL that has PostGIS, or of the one with this major version."""
    servers = [programs for programs in _installed_in(_chosen() or _usual()) if (programs.folder / "pg_ctl").exists()]
    if major:
        servers = [server for server in servers if server.version == major]
    else:
        servers = [server for server in servers if server.version >= OLDEST_POSTGRESQL]
    if not servers:
        raise _missing(f"PostgreSQL {major}" if major else "PostgreSQL")
    for server in sorted(servers, key=lambda server: -server.version):
        if any((share / "extension" / "postgis_raster.control").exists() for share in _share_folders(server)):
            return server.folder
    raise _missing("PostGIS")


def _share_folders(server: Programs) -> list[Path]:
    """Where its extensions are: as pg_config says, or else in one of the usual places."""
    pg_config = server.folder / "pg_config"
    configured = _printed_by(pg_config, "--sharedir") if pg_config.exists() else ""
    if configured:
        return [Path(configured)]
    root = server.folder.parent
    return [root / "share", *root.glob("share/p*sql*"), Path(f"/usr/share/postgresql/{server.version}")]
