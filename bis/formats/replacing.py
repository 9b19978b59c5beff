"""Putting a new file in the place of an old one, in such a way that a failure leaves the old one whole."""

import os
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bis.errors import BisError

_SCRATCH = ".bis-scratch-"
_TIME_TO_LOCK_S = 2
"""A scratch folder is locked just after it is made, so a very new one without a lock is not abandoned."""


@contextmanager
def refusing_failed_writes(path: Path) -> Iterator[None]:
    """Turn the failure to write a file into a refusal that names it."""
    try:
        yield
    except OSError as error:
        reason = error.strerror or error
        raise BisError(f"{path} cannot be written ({reason}).", "Choose a folder that exists and has room.") from error


@contextmanager
def _locked(folder: Path) -> Iterator[bool]:
    """Whether this process got the folder's lock. The system frees a lock however its process ends."""
    if sys.platform == "win32":
        yield False
        return
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            yield False
        else:
            yield True
    finally:
        os.close(descriptor)


def sweep(parent: Path) -> None:
    """Remove the scratch folders that killed processes have left in a folder."""
    for folder in parent.glob(f"{_SCRATCH}*"):
        with suppress(OSError), _locked(folder) as is_abandoned:
            if is_abandoned and (any(folder.iterdir()) or time.time() - folder.stat().st_mtime > _TIME_TO_LOCK_S):
                shutil.rmtree(folder)


@contextmanager
def scratch_folder(parent: Path) -> Iterator[Path]:
    """A private folder, which is removed afterwards. If the process is killed, the next one there removes it."""
    sweep(parent)
    with tempfile.TemporaryDirectory(dir=parent, prefix=_SCRATCH) as name, _locked(Path(name)):
        yield Path(name)


def move_into_place(finished: Path, path: Path) -> None:
    """Give a finished file its name, once it is on the disk. It takes the owner and permissions of what it replaces."""
    with finished.open("rb+") as file:
        os.fsync(file.fileno())
    if path.exists():
        old, new = path.stat(), finished.stat()
        shutil.copystat(path, finished)  # with any access control list
        os.utime(finished, ns=(new.st_atime_ns, new.st_mtime_ns))
        if (old.st_uid, old.st_gid) != (new.st_uid, new.st_gid):
            with suppress(PermissionError):
                os.chown(finished, -1, old.st_gid)
                os.chown(finished, old.st_uid, -1)
            if finished.stat().st_gid != old.st_gid:  # another group must not gain what that one had
                finished.chmod(old.st_mode & 0o707)
    finished.replace(path)


def behind_links(path: Path) -> Path:
    """The file that is meant. A link stays a link to it."""
    return path.resolve() if path.is_symlink() else path


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path to write to, which replaces `path` only if the writing ends without an error."""
    with refusing_failed_writes(path), scratch_folder(behind_links(path).parent) as folder:
        yield folder / path.name
        move_into_place(folder / path.name, behind_links(path))
