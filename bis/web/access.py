"""Who may use the page. A session holds its user's own database login, so the grants are the only permissions."""

import secrets
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from psycopg.conninfo import conninfo_to_dict, make_conninfo

from bis.errors import BisError, UnreachableError
from bis.store.database import Database

COOKIE = "bis_session"
IDLE_SECONDS = 8 * 3600
MOST_FAILURES, FAILURE_SECONDS = 5, 300
_PLACE = ("host", "hostaddr", "port", "dbname", "sslmode", "sslrootcert")


class RefusedError(BisError):
    """A refusal with its own HTTP status."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


@dataclass
class Session:
    url: str = field(repr=False)
    used_at: float = field(default_factory=time.monotonic)
    _idle: list[Database] = field(default_factory=list, repr=False)
    _folder: tempfile.TemporaryDirectory[str] = field(
        default_factory=lambda: tempfile.TemporaryDirectory(prefix="bis-page-")
    )

    @property
    def folder(self) -> Path:
        """Where this user's uploads wait."""
        return Path(self._folder.name)

    @contextmanager
    def database(self) -> Iterator[Database]:
        try:
            database = self._idle.pop()
        except IndexError:
            database = Database(self.url)
        try:
            yield database
        finally:
            if database.connection.closed or len(self._idle) >= 3:
                database.close()
            else:
                self._idle.append(database)

    def close(self) -> None:
        while self._idle:
            self._idle.pop().close()
        self._folder.cleanup()


class Access:
    """With a `token`, whoever has it acts as `url`'s own user. Without, people sign in to `url`'s database."""

    def __init__(self, url: str, token: str | None) -> None:
        self.url, self.token = url, token
        self._sessions: dict[str, Session] = {}
        self._failures: dict[str, list[float]] = {}

    def session(self, key: str | None) -> Session | None:
        for old in [
            old for old, each in list(self._sessions.items()) if time.monotonic() - each.used_at > IDLE_SECONDS
        ]:
            self.sign_out(old)
        if found := self._sessions.get(key or ""):
            found.used_at = time.monotonic()
        return found

    def sign_in(self, address: str, login: str, password: str) -> str:
        """The key of a new session. An address, or a login, that failed too often must wait."""
        now, names = time.monotonic(), {f"from {address}": 4 * MOST_FAILURES, f"as {login or address}": MOST_FAILURES}
        self._failures = {
            name: kept
            for name, times in list(self._failures.items())
            if (kept := [at for at in times if now - at < FAILURE_SECONDS])
        }
        if any(len(self._failures.get(name, ())) >= most for name, most in names.items()):
            raise RefusedError(429, "Too many failed sign-ins. Try again in five minutes.")
        for name in names:  # counted before the attempt, so that attempts made at once count too
            self._failures.setdefault(name, []).append(now)
        url = self._checked(login, password)
        for name in names:
            self._failures[name].remove(now)
        key = secrets.token_urlsafe(32)
        self._sessions[key] = Session(url)
        return key

    def _checked(self, login: str, password: str) -> str:
        if self.token is not None:
            if not secrets.compare_digest(password.encode(), self.token.encode()):
                raise RefusedError(401, "That link is not the current one. Use the link that `bis serve` printed.")
            return self.url
        wrong = RefusedError(401, "The database did not accept that login and password.")
        if not login or not password or "\0" in login + password:
            raise wrong
        place = {key: str(value) for key, value in conninfo_to_dict(self.url).items() if key in _PLACE}
        url = make_conninfo("", **place, user=login, password=password)
        try:
            with Database(url) as database:
                if not database.connection.pgconn.used_password:
                    raise RefusedError(
                        401,
                        "The server lets this login in without a password, so the page cannot know who you are. "
                        "Ask for a login with one.",
                    )
        except UnreachableError:
            raise wrong from None
        return url

    def sign_out(self, key: str | None) -> None:
        if found := self._sessions.pop(key or "", None):
            found.close()

    def close(self) -> None:
        for key in list(self._sessions):
            self.sign_out(key)
