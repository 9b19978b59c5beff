"""The private server: the system's PostgreSQL, with its data in `.bis/` and no network port."""

import fcntl
import getpass
import os
import pwd
import re
import shutil
import stat
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import quote

from bis.errors import BisError, UnreachableError

FOLDER = ".bis"
OLDEST_POSTGRESQL = 15
_SETTINGS = """
listen_addresses = ''
shared_buffers = 256MB
work_mem = 64MB
maintenance_work_mem = 256MB
max_wal_size = 4GB
wal_level = minimal
max_wal_senders = 0
log_min_error_statement = panic
"""


def _missing(what: str) -> BisError:
    hint = {"darwin": "brew install postgresql postgis"}.get(sys.platform, "sudo dnf install postgresql-server postgis")
    if shutil.which("apt-get"):
        hint = "sudo apt-get install postgresql postgresql-postgis"
    return BisError(
        f"{what} is not installed. Install PostgreSQL {OLDEST_POSTGRESQL} or later with PostGIS ({hint}), set "
        "BIS_POSTGRES_BIN to the folder of its programs, or use an existing server with --db URL."
    )


def _installations() -> Iterator[tuple[int, Path]]:
    """The major versions of PostgreSQL that are installed, with their programs' folders, newest first."""
    if chosen := os.environ.get("BIS_POSTGRES_BIN"):
        folders = [Path(chosen)]
    else:
        folders = [*Path("/usr/lib/postgresql").glob("*/bin"), *Path("/usr").glob("pgsql-*/bin")]
        folders.sort(key=lambda folder: [int(number) for number in re.findall(r"\d+", str(folder))], reverse=True)
        folders += [Path(found).resolve().parent for name in ("pg_ctl", "pg_dump") if (found := shutil.which(name))]
    for folder in folders:
        if (folder / "pg_dump").exists():
            said = subprocess.run([folder / "pg_dump", "--version"], capture_output=True, text=True).stdout
            if version := re.search(r"\) (\d+)", said):
                yield int(version[1]), folder


def client_programs(major: int) -> Path:
    """The folder of pg_dump, pg_restore and psql for a server of this major version."""
    suitable = [found for found in _installations() if found[0] >= major]
    if not suitable:
        raise _missing(f"pg_dump {major}")
    return min(suitable)[1]


def server_programs(major: int | None = None) -> Path:
    """The folder of the newest PostgreSQL that has PostGIS, or of the one with this major version."""
    servers = [
        (version, folder)
        for version, folder in _installations()
        if (folder / "pg_ctl").exists() and (version == major if major else version >= OLDEST_POSTGRESQL)
    ]
    for version, folder in servers:
        root = folder.parent
        shares = [root / "share", *root.glob("share/p*sql*"), Path(f"/usr/share/postgresql/{version}")]
        if (folder / "pg_config").exists():
            said = subprocess.run([folder / "pg_config", "--sharedir"], capture_output=True, text=True).stdout
            shares = [Path(said.strip())] if said.strip() else shares
        if any((share / "extension" / "postgis_raster.control").exists() for share in shares):
            return folder
    raise _missing("PostGIS" if servers else f"PostgreSQL {major or ''}".strip())


class PrivateServer:
    """The server whose files are in `folder`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder.absolute()
        self._data = self.folder / "data"

    @classmethod
    def find(cls, start: Path) -> "PrivateServer | None":
        """The server of this folder or of the nearest one above it, if it belongs to this user."""
        for folder in (start.absolute(), *start.absolute().parents):
            if os.access(folder / FOLDER / "owner", os.R_OK) and (folder / FOLDER).stat().st_uid == os.geteuid():
                return cls(folder / FOLDER)
        return None

    @property
    def exists(self) -> bool:
        """Whether the server's files have been made completely."""
        return (self.folder / "owner").exists()

    @property
    def owner(self) -> str:
        """The name of the server's superuser."""
        return (self.folder / "owner").read_text()

    @property
    def socket_folder(self) -> Path:
        """Where the socket is. The path is short, stays the same when the data moves, and differs for a copy."""
        status = self._data.stat()
        return Path(f"/tmp/bis-{os.geteuid()}-{status.st_dev:x}-{status.st_ino:x}")

    def url(self, database: str = "bis") -> str:
        """The URL by which the owner connects to a database on this server."""
        host = quote(str(self.socket_folder), safe="/")
        return f"postgresql://{quote(self.owner, safe='')}@/{database}?host={host}&port=5432"

    def create(self) -> None:
        """Make the server's files, unless they exist."""
        programs = server_programs() if not self.exists else None
        self.folder.mkdir(mode=0o700, exist_ok=True)
        with self._locked():
            if self.exists or programs is None:
                return
            if (self._data / "postmaster.opts").exists():
                raise BisError(
                    f"{self.folder} holds a database but no file 'owner'. Write its owner's name in that file."
                )
            shutil.rmtree(self._data, ignore_errors=True)  # an interrupted attempt, which never ran
            self._own_folder(self._data)
            owner = _login_name()
            self._run(programs / "initdb", "--username", owner, "--encoding=UTF8", "--no-locale", "--auth=trust")
            with (self._data / "postgresql.conf").open("a") as settings:
                settings.write(_SETTINGS)
            # Only this user can enter the socket's folder. Logins made later need their password all the same.
            (self._data / "pg_hba.conf").write_text(f'local all "{owner}" trust\nlocal all all scram-sha-256\n')
            (self.folder / ".gitignore").write_text("*\n")
            (self.folder / "owner").write_text(owner)

    def start(self) -> bool:
        """Start the server. Returns False if it was already running."""
        with self._locked():
            self._own_folder(self.socket_folder)
            if self.is_running():
                return False
            options = f"-p 5432 -k {self.socket_folder}"
            self._run(self._pg_ctl(), "start", "--wait", "--timeout=600", "-o", options, "-l", "{data}/server.log")
            return True

    def stop(self, mode: str = "fast") -> bool:
        """Stop the server, and say whether it was running."""
        with self._locked():
            running = self.is_running()
            if running:
                self._run(self._pg_ctl(), "stop", "--wait", "--timeout=600", "--mode", mode)
            shutil.rmtree(self.socket_folder, ignore_errors=True)
            return running

    def is_running(self) -> bool:
        """Whether this folder's server is running. Lock files left by a crash or by copying the folder are removed."""
        lock = self._data / "postmaster.pid"
        try:
            lines = lock.read_text().splitlines()
        except FileNotFoundError:
            return False
        if len(lines) > 4 and lines[4].strip() not in ("", str(self.socket_folder)):
            if not lines[4].endswith(self.socket_folder.name.split("-", 2)[2]):
                lock.unlink()  # it came with a copy, and names the original's server
            return False
        if lines and _is_zombie(lines[0]):
            lock.unlink()  # PostgreSQL would take the unreaped process for a living server
            (self.socket_folder / ".s.PGSQL.5432.lock").unlink(missing_ok=True)
            return False
        return self._run(self._pg_ctl(), "status", check=False) == 0

    def _pg_ctl(self) -> Path:
        return server_programs(int((self._data / "PG_VERSION").read_text())) / "pg_ctl"

    def _own_folder(self, folder: Path) -> None:
        """Make a folder that only the server's account can enter, and refuse one that somebody else put there."""
        account = _server_account()
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        if not stat.S_ISDIR(status.st_mode) or status.st_uid not in (os.geteuid(), account and account.pw_uid):
            raise BisError(f"{folder} belongs to another user. Have it removed, and try again.")
        folder.chmod(0o700)
        if account:
            os.chown(folder, account.pw_uid, account.pw_gid)

    def _run(self, program: Path, *arguments: str, check: bool = True) -> int:
        """Run a server program on the data folder.

        PostgreSQL refuses to run as root, and its own account may not be able to enter the folders above, such as
        /root. So for root it gets the folder as an open descriptor, which needs no way through those.
        """
        account, descriptor = _server_account(), os.open(self._data, os.O_RDONLY)
        by_descriptor = account is not None and Path("/proc/self/fd").is_dir()
        data = f"/proc/self/fd/{descriptor}" if by_descriptor else str(self._data)
        try:
            done = subprocess.run(
                [program, "-D", data, *(argument.replace("{data}", data) for argument in arguments)],
                user=account and account.pw_uid,
                group=account and account.pw_gid,
                extra_groups=[] if account else None,
                pass_fds=[descriptor] if by_descriptor else [],
                cwd="/",
                env={"PATH": os.environ.get("PATH", os.defpath), "LC_ALL": "C"},
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
                start_new_session=True,
            )
        finally:
            os.close(descriptor)
        if check and done.returncode:
            log = self._data / "server.log"
            tail = log.read_text(errors="replace").splitlines()[-4:] if log.exists() else []
            said = "\n".join([done.stderr.strip(), *tail])
            raise UnreachableError(f"The private server in {self.folder} failed. Correct this and try again:\n{said}")
        return done.returncode

    @contextmanager
    def _locked(self) -> Iterator[None]:
        with (self.folder / "lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield


def _is_zombie(pid: str) -> bool:
    try:
        return Path(f"/proc/{abs(int(pid))}/stat").read_text().rpartition(") ")[2].startswith("Z")
    except (OSError, ValueError):
        return False


def _server_account() -> pwd.struct_passwd | None:
    """The account that runs the server for root. Anyone else runs it themselves."""
    if os.geteuid():
        return None
    try:
        return pwd.getpwnam("postgres")
    except KeyError:
        return pwd.getpwnam("nobody")


def _login_name() -> str:
    try:
        name = getpass.getuser()
    except (KeyError, OSError):
        return "owner"
    return name if re.fullmatch(r"(?!pg_|bis_)[\w.-]{1,63}", name, re.ASCII) else "owner"
