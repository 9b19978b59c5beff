"""Who may use the page. A session holds its user's own database login, so the grants decide what is allowed."""

import base64
import hmac
import secrets
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory

from bis.errors import BisError, LoginRefusedError, UnreachableError
from bis.messages import Command, Text
from bis.runs.connecting import open_database
from bis.runs.questions import Questions
from bis.store.database import Database
from bis.store.server import logins

COOKIE = "bis_session"
IDLE_SECONDS = 8 * 3600
MOST_FAILURES = 5
"""For one login within FAILURE_SECONDS. A network address, which a whole office may share, has four times as many."""
FAILURE_SECONDS = 300
_MOST_IDLE_CONNECTIONS = 3
TRUSTED_SECONDS = 1
"""A password that the database has just accepted serves for a burst of reads, such as the tiles of a map."""


class RefusedError(BisError):
    """A refusal with its own HTTP status."""

    def __init__(self, status: int, cause: Text, remedy: Text = "") -> None:
        super().__init__(cause, remedy)
        self.status = status


@dataclass
class Session:
    """One signed-in user, with a few idle connections under their login and a folder for their uploads."""

    url: str = field(repr=False)
    used_at: float = field(default_factory=time.monotonic)
    confirmed_at: float = field(default_factory=time.monotonic)
    confirming: threading.Lock = field(default_factory=threading.Lock, repr=False)
    _idle: list[Database] = field(default_factory=list, repr=False)
    _questions: Questions | None = field(default=None, repr=False)
    _turn: threading.Lock = field(default_factory=threading.Lock, repr=False)
    _folder: TemporaryDirectory[str] = field(default_factory=lambda: TemporaryDirectory(prefix="bis-page-"))

    @property
    def folder(self) -> Path:
        """Where this user's uploads are kept until the session ends."""
        return Path(self._folder.name)

    @contextmanager
    def database(self) -> Iterator[Database]:
        """Lend a connection to one request. Requests that overlap each get their own."""
        try:
            database = self._idle.pop()
        except IndexError:
            database = open_database(self.url)
        try:
            yield database
        finally:
            if logins.is_closed(database) or not self.folder.exists() or len(self._idle) >= _MOST_IDLE_CONNECTIONS:
                database.close()
            else:
                self._idle.append(database)

    def questions(self) -> Questions:
        """What answers this user's questions about areas, over a connection of its own."""
        with self._turn:
            if self._questions is None or logins.is_closed(self._questions.database):
                self._questions = Questions(open_database(self.url))
            return self._questions

    def close(self) -> None:
        """Close the idle connections and delete the uploads."""
        if self._questions:
            self._questions.database.close()
        while self._idle:
            self._idle.pop().close()
        self._folder.cleanup()


class Access:
    """The sessions of one server.

    With a `token`, whoever has it uses the login in `url`. Without one, people sign in to the database at `url` with
    their own login and password.
    """

    def __init__(self, url: str, token: str | None) -> None:
        self.url = url
        self.token = token
        self._sessions: dict[str, Session] = {}
        self._failures: dict[str, list[float]] = {}
        self._basic: dict[bytes, str] = {}
        self._salt = secrets.token_bytes(32)
        self._turn = threading.Lock()

    def session(self, key: str | None) -> Session | None:
        """The session with this key, or None. Sessions that have been idle for too long are ended first."""
        for other_key, other_session in list(self._sessions.items()):
            if time.monotonic() - other_session.used_at > IDLE_SECONDS:
                self.sign_out(other_key)
        if session := self._sessions.get(key or ""):
            session.used_at = time.monotonic()
        return session

    def confirmed(self, key: str | None, may_change: bool) -> Session | None:
        """The session with this key, if the database still accepts its password. Otherwise it is ended.

        An open connection outlives a change of its password, so the database has to be asked anew.
        """
        session = self.session(key)
        if session is None or self.token is not None:
            return session
        with session.confirming:
            if key in self._sessions and (may_change or time.monotonic() - session.confirmed_at > TRUSTED_SECONDS):
                try:
                    logins.checks_password(session.url)
                except LoginRefusedError:
                    self.sign_out(key)
                session.confirmed_at = time.monotonic()
        return self._sessions.get(key or "")

    def sign_in(self, address: str, login: str, password: str) -> str:
        """Start a session and return its key. A network address or a login that has failed too often must wait."""
        now = time.monotonic()
        allowed_failures = {f"from {address}": 4 * MOST_FAILURES, f"as {login or address}": MOST_FAILURES}
        self._failures = self._recent_failures(now)
        if any(len(self._failures.get(who, ())) >= most for who, most in allowed_failures.items()):
            raise RefusedError(429, "Too many failed sign-ins.", "Try again in five minutes.")
        for who in allowed_failures:  # counted before the attempt, so that simultaneous ones cannot exceed the cap
            self._failures.setdefault(who, []).append(now)
        try:
            url = self._authenticate(login, password)
        except UnreachableError:  # the password was not judged
            self._forgive(allowed_failures, now)
            raise
        self._forgive(allowed_failures, now)
        key = secrets.token_urlsafe(32)
        self._sessions[key] = Session(url)
        return key

    def _recent_failures(self, now: float) -> dict[str, list[float]]:
        recent_failures = {}
        for who, moments in list(self._failures.items()):
            if recent := [moment for moment in moments if now - moment < FAILURE_SECONDS]:
                recent_failures[who] = recent
        return recent_failures

    def _forgive(self, names: Iterable[str], attempted_at: float) -> None:
        for name in names:
            self._failures[name].remove(attempted_at)

    def basic_session(self, address: str, header: str) -> Session:
        """The session of a client that signs in with HTTP Basic."""
        scheme, _, encoded = header.partition(" ")
        try:
            login, password = base64.b64decode(encoded).decode().split(":", 1)
        except ValueError:
            scheme = ""
        if scheme.lower() != "basic":
            raise RefusedError(401, "Sign in with HTTP Basic.")
        login = "" if self.token else login
        digest = hmac.digest(self._salt, f"{login}:{password}".encode(), "sha256")
        with self._turn:  # or a burst of tiles would count as a burst of attempts
            if session := self.confirmed(self._basic.get(digest), may_change=False):
                return session
            self._basic[digest] = self.sign_in(address, login, password)
            return self._sessions[self._basic[digest]]

    def _authenticate(self, login: str, password: str) -> str:
        """The URL with which this person connects. A wrong token, login or password is refused."""
        if self.token is not None:
            if not secrets.compare_digest(password.encode(), self.token.encode()):
                raise RefusedError(
                    401, "That link is not the current one.", "Use the link that " + Command("serve") + " printed."
                )
            return self.url
        wrong = RefusedError(401, "The database did not accept that login and password.")
        if not login or not password or "\0" in login + password:
            raise wrong
        url = logins.url_for_login(self.url, login, password)
        try:
            if logins.checks_password(url):
                return url
        except LoginRefusedError:
            raise wrong from None
        except UnreachableError:  # its own message names the server, which a stranger need not learn
            raise UnreachableError("The database cannot be reached.", "Try again in a moment.") from None
        reason = "The server lets this login in without a password, so the page cannot know who you are."
        raise RefusedError(401, reason, "Ask for a login with one.")

    def sign_out(self, key: str | None) -> None:
        """End the session with this key, if there is one."""
        if session := self._sessions.pop(key or "", None):
            session.close()

    def close(self) -> None:
        """End every session, when the server stops."""
        for key in list(self._sessions):
            self.sign_out(key)
