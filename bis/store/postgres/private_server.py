"""The private server: the system's PostgreSQL, with its data in `.bis/` and no network port."""

import getpass
import logging
import os
import re
import shutil
import stat
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import quote

from bis.errors import BisError, UnreachableError
from bis.messages import Command, Option, RunCommand
from bis.store.postgres.installations import server_programs

if TYPE_CHECKING:
    import pwd

FOLDER = ".bis"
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
# PostgreSQL needs these, and zip files and synchronised drives leave out a folder that is empty.
_OFTEN_EMPTY = (
    *("pg_commit_ts", "pg_dynshmem", "pg_logical/mappings", "pg_logical/snapshots", "pg_notify", "pg_replslot"),
    *("pg_serial", "pg_snapshots", "pg_stat", "pg_stat_tmp", "pg_tblspc", "pg_twophase", "pg_wal/archive_status"),
)
_SEPARATE_DATABASE = (
    "For a database of its own, "
    + RunCommand("backup")
    + " in the original and "
    + Command("restore")
    + " in an empty folder."
)
_SOCKET_LINE = 4  # of postmaster.pid, counted from 0. The first has the process id.


class PrivateServer:
    """The server whose files are in `folder`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder.absolute()
        self._data = self.folder / "data"

    @classmethod
    def find(cls, start: Path) -> "PrivateServer | None":
        """The nearest server, for use. A copy that is incomplete, or shares files with its original, is refused."""
        if server := cls.nearest(start):
            server._claim()
        return server

    @classmethod
    def nearest(cls, start: Path) -> "PrivateServer | None":
        """The server of this folder or of the nearest one above it, if it belongs to this user."""
        if sys.platform == "win32":
            return None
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

    def listens_at(self, host: str) -> bool:
        """Whether a connection to this host is one to this server."""
        return self._data.is_dir() and host == str(self.socket_folder)

    def url(self, database: str = "bis") -> str:
        """The URL by which the owner connects to a database on this server."""
        host = quote(str(self.socket_folder), safe="/")
        return f"postgresql://{quote(self.owner, safe='')}@/{database}?host={host}&port=5432"

    def create(self) -> None:
        """Make the server's files, unless they exist."""
        if sys.platform == "win32":
            raise BisError(
                "A private server cannot be made on Windows.",
                "Name a PostgreSQL server with "
                + Option("db", "URL")
                + " or BIS_DATABASE_URL, which may be one on this computer, or run bis in WSL.",
            )
        programs = server_programs() if not self.exists else None
        self.folder.mkdir(mode=0o700, exist_ok=True)
        with self._locked():
            if self.exists or programs is None:
                self._claim()
                return
            if (self._data / "postmaster.opts").exists():
                raise BisError(
                    f"{self.folder} holds a database but no file 'owner'.", "Write its owner's name in that file."
                )
            shutil.rmtree(self._data, ignore_errors=True)  # an interrupted attempt, which never ran
            self._private_folder(self._data)
            owner = _login_name()
            self._run(programs / "initdb", "--username", owner, "--encoding=UTF8", "--no-locale", "--auth=trust")
            with (self._data / "postgresql.conf").open("a") as settings:
                settings.write(_SETTINGS)
            # Only this user can enter the socket's folder. Logins made later need their password all the same.
            (self._data / "pg_hba.conf").write_text(f'local all "{owner}" trust\nlocal all all scram-sha-256\n')
            (self.folder / ".gitignore").write_text("*\n")
            (self.folder / "owner").write_text(owner)
            self._claim()

    def start(self) -> bool:
        """Start the server. Returns False if it was already running."""
        with self._locked():
            self._private_folder(self.socket_folder)
            if self.is_running():
                return False
            self._mend_copy()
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
        socket_folder = lines[_SOCKET_LINE].strip() if len(lines) > _SOCKET_LINE else ""
        if socket_folder not in ("", str(self.socket_folder)):
            if not socket_folder.endswith(self._identity):
                lock.unlink()  # it came with a copy, and names the original's server
                logging.getLogger(__name__).warning(
                    "%s was copied while its server ran, and gets a server of its own. If data was being stored at "
                    "that moment, the copy may be damaged: restore a backup of the original instead.",
                    self.folder.parent,
                )
            return False
        if lines and _is_no_server_of(lines[0], self._data):
            lock.unlink()  # PostgreSQL would take that process for this server, and `stop` would end it
            (self.socket_folder / ".s.PGSQL.5432.lock").unlink(missing_ok=True)
            return False
        return self._run(self._pg_ctl(), "status", check=False) == 0

    @property
    def _identity(self) -> str:
        """The end of the socket folder's name, which is the same for every user."""
        return "-" + self.socket_folder.name.split("-", 2)[2]

    def _pg_ctl(self) -> Path:
        major = int((self._data / "PG_VERSION").read_text())
        try:
            return server_programs(major) / "pg_ctl"
        except BisError as error:
            raise BisError(
                f"The database in {self.folder} needs PostgreSQL {major} with PostGIS, which was not found, and no "
                "other version can read its files. They are unchanged.",
                f"Install that version again (on Debian and Ubuntu, postgresql-{major}-postgis-3), or set "
                "BIS_POSTGRES_BIN to the folder of its programs. To move to a newer version, then "
                + RunCommand("backup", "FILE")
                + " and "
                + Command("server stop")
                + f", rename {FOLDER}, and "
                + RunCommand("restore", "FILE")
                + ". If you have a recent backup, the last two steps are enough.",
            ) from error

    def _claim(self) -> None:
        """Note in which project the server is used, unless using it here would write to another project's files."""
        may_look = os.access(self._data, os.X_OK) or not self._data.exists()
        if may_look and not os.path.lexists(self._control_file):
            raise BisError(
                f"{self.folder} lacks the database's files, as after an incomplete copy.",
                "Copy it again, or rename it and " + RunCommand("restore", "FILE") + ".",
            )
        home_file = self.folder / "home"
        home = Path(os.fsdecode(home_file.read_bytes())) if home_file.exists() else None
        here = self.folder.parent.resolve() / self.folder.name
        if home == here:
            return
        if self._is_copy_made_of_links():
            raise BisError(
                f"{self.folder} is a copy that shares files with its original through links, so a server here would "
                "damage both.",
                _SEPARATE_DATABASE + " Or copy the files themselves, with `cp -RL`.",
            )
        if home and (home.is_symlink() or (home / "data").is_symlink()):
            with suppress(OSError):  # the folder that was noted is gone
                if (home / "data").samefile(self._data) and not home.parent.samefile(here.parent):
                    cause = f"{self.folder} is a copied link to the database of {home.parent}."
                    raise BisError(cause, _SEPARATE_DATABASE)
        if home is None or not self.folder.is_symlink() or not home.exists():
            with suppress(OSError):  # a full disk must not keep anyone from reading
                home_file.unlink(missing_ok=True)
                home_file.write_bytes(os.fsencode(here))

    @property
    def _control_file(self) -> Path:
        return self._data / "global" / "pg_control"

    def _is_copy_made_of_links(self) -> bool:
        last_options = self._data / "postmaster.opts"  # they name the socket, which differs for a copy
        if not last_options.exists() or f'{self._identity}"' in last_options.read_text(errors="replace"):
            return False
        written_to = [self._control_file, self._data / "pg_wal", *self._data.glob("pg_tblspc/*")]
        return any(path.is_symlink() for path in written_to) or self._control_file.stat().st_nlink > 1

    def _mend_copy(self) -> None:
        """Give the files back what copying takes from them: empty folders, privacy and, for root, their owner."""
        if self.folder.stat().st_uid != os.geteuid():
            return
        missing = [self._data / name for name in _OFTEN_EMPTY if not (self._data / name).exists()]
        for folder in missing:
            folder.mkdir(mode=0o700, parents=True)
        account = _server_account()
        if account and (missing or self._data.stat().st_uid != account.pw_uid):
            for path in [*self._data.rglob("*"), self._data.resolve()]:
                os.chown(path, account.pw_uid, account.pw_gid, follow_symlinks=False)
        self._data.chmod(0o700)

    def _private_folder(self, folder: Path) -> None:
        """Make a folder that only the server's account can enter, and refuse one that somebody else put there."""
        account = _server_account()
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        if not stat.S_ISDIR(status.st_mode) or status.st_uid not in (os.geteuid(), account and account.pw_uid):
            raise BisError(f"{folder} belongs to another user.", "Have it removed, and try again.")
        folder.chmod(0o700)
        if account:
            os.chown(folder, account.pw_uid, account.pw_gid)

    def _run(self, program: Path, *arguments: str, check: bool = True) -> int:
        """Run a server program on the data folder.

        PostgreSQL refuses to run as root, and its own account may not be able to enter the folders above, such as
        /root. So for root it gets the folder as an open descriptor, which needs no way through those.
        """
        account = _server_account()
        descriptor = os.open(self._data, os.O_RDONLY)
        by_descriptor = account is not None and Path("/proc/self/fd").is_dir()
        data = f"/proc/self/fd/{descriptor}" if by_descriptor else str(self._data)
        try:
            process = subprocess.run(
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
        if check and process.returncode:
            log = self._data / "server.log"
            tail = log.read_text(errors="replace").splitlines()[-4:] if log.exists() else []
            messages = "\n".join([process.stderr.strip(), *tail])
            raise UnreachableError(
                f"The private server in {self.folder} failed.", f"Correct this and try again:\n{messages}"
            )
        return process.returncode

    @contextmanager
    def _locked(self) -> Iterator[None]:
        import fcntl  # Windows has no fcntl or pwd, and needs neither as a client

        with (self.folder / "lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield


def _is_no_server_of(pid: str, data: Path) -> bool:
    """Whether this process is known to be no server of these files: it is unreaped, or works in another folder."""
    try:
        process = Path(f"/proc/{abs(int(pid))}")
        is_zombie = (process / "stat").read_text().rpartition(") ")[2].startswith("Z")
        return is_zombie or not data.samefile(process / "cwd")
    except (OSError, ValueError):
        return False


def _server_account() -> "pwd.struct_passwd | None":
    """The account that runs the server for root. Anyone else runs it themselves."""
    import pwd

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
