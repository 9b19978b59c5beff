"""Finding PostgreSQL's programs, of which several major versions may be installed."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from bis.errors import BisError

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


def _missing(what: str) -> BisError:
    hint = _HINTS.get(sys.platform, "sudo dnf install postgresql-server postgis")
    if shutil.which("apt-get"):
        hint = "sudo apt-get install postgresql postgresql-postgis"
    return BisError(
        f"{what} is not installed. Install PostgreSQL {OLDEST_POSTGRESQL} or later with PostGIS ({hint}), set "
        "BIS_POSTGRES_BIN to the folder of its programs, or use an existing server with --db URL."
    )


def _chosen() -> list[Path]:
    chosen = os.environ.get("BIS_POSTGRES_BIN")
    return [Path(chosen).absolute()] if chosen else []


def _usual() -> list[Path]:
    on_path = [found for folder in os.get_exec_path() if (found := shutil.which("pg_dump", path=folder))]
    installed = [folder for pattern in _USUAL_PLACES for folder in _ROOT.glob(pattern)]
    return installed + [Path(found).resolve().parent for found in on_path]


def _versions(folders: list[Path]) -> list[tuple[int, Path]]:
    """The folders that hold PostgreSQL's programs, each after its major version."""
    found = []
    for folder in dict.fromkeys(folders):
        if program := shutil.which("pg_dump", path=folder):
            said = subprocess.run([program, "--version"], capture_output=True, text=True).stdout
            if version := re.search(r"\) (\d+)", said):
                found.append((int(version[1]), folder))
    return found


def client_programs(major: int) -> list[tuple[int, Path]]:
    """The versions and folders of pg_dump, pg_restore and psql that can serve this major version, the nearest first."""
    suitable = [found for found in _versions(_chosen() + _usual()) if found[0] >= major]
    if not suitable:
        raise _missing(f"pg_dump {major}")
    return sorted(suitable, key=lambda found: found[0])


def server_programs(major: int | None = None) -> Path:
    """The folder of the newest PostgreSQL that has PostGIS, or of the one with this major version."""
    servers = [
        (version, folder)
        for version, folder in _versions(_chosen() or _usual())
        if (folder / "pg_ctl").exists() and (version == major if major else version >= OLDEST_POSTGRESQL)
    ]
    for version, folder in sorted(servers, key=lambda found: -found[0]):
        root = folder.parent
        shares = [root / "share", *root.glob("share/p*sql*"), Path(f"/usr/share/postgresql/{version}")]
        if (folder / "pg_config").exists():
            said = subprocess.run([folder / "pg_config", "--sharedir"], capture_output=True, text=True).stdout
            shares = [Path(said.strip())] if said.strip() else shares
        if any((share / "extension" / "postgis_raster.control").exists() for share in shares):
            return folder
    raise _missing("PostGIS" if servers else f"PostgreSQL {major or ''}".strip())
