"""Reading a backup file, which is in pg_dump's custom format, with PostgreSQL's own programs."""

import os
import re
import subprocess
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from psycopg.conninfo import conninfo_to_dict, make_conninfo

from bis.errors import BisError
from bis.formats.files import check_readable
from bis.messages import Command
from bis.store.database import Database
from bis.store.postgres.installations import OLDEST_POSTGRESQL, client_programs

SCHEMAS = ("bis", "bis_queue", "layer", "report", "result")
"""The schemas that bis makes. All else in a database is somebody else's."""


def connection_of(database: Database) -> tuple[list[str], dict[str, str]]:
    """The options and environment that connect a client program. The password is where other users cannot see it."""
    settings: dict[str, Any] = conninfo_to_dict(database.url)
    password = settings.pop("password", None)
    environment = english() | ({"PGPASSWORD": password} if password else {})
    return ["--no-password", f"--dbname={make_conninfo(**settings)}"], environment


def english() -> dict[str, str]:
    """An environment in which the programs' messages are not translated, so that they can be recognised."""
    return os.environ | {"LC_ALL": "C"}


def run(*command: str | Path, environment: dict[str, str] | None = None) -> subprocess.CompletedProcess[str]:
    """Run a client program, and keep what it prints."""
    return subprocess.run(
        command, env=environment or english(), capture_output=True, encoding="utf-8", errors="replace"
    )


@dataclass(frozen=True)
class Entry:
    """One object in a backup. Its `title` is its kind, schema and name: 'TABLE bis site', 'SCHEMA - report'."""

    number: int
    title: str
    needs: frozenset[int]


class Dump:
    """A backup of a bis database, read by the oldest pg_restore that suits both the file and a server of `major`."""

    def __init__(self, path: Path, major: int = OLDEST_POSTGRESQL) -> None:
        check_readable(path)
        self.path = path.absolute()
        for _, programs in client_programs(major):
            self.programs = programs
            listed = run(self.programs / "pg_restore", "--format=custom", "--list", self.path)
            if "unsupported version" not in listed.stderr:
                break
        else:
            raise BisError(
                f"{path.name} was written by a newer PostgreSQL than any that is installed here.",
                "Install that version, or set BIS_POSTGRES_BIN to the folder of its programs.",
            )
        self._contents = listed.stdout
        if not re.search(r"^\d+; \d+ \d+ TABLE DATA bis setting ", self._contents, re.MULTILINE):
            raise self._incomplete(listed.stderr)

    def _incomplete(self, complaint: str) -> BisError:
        cause = f"{self.path.name} is not a complete backup made by " + Command("backup") + "."
        return BisError(cause + f"\n{complaint.strip()}".rstrip())

    def read(self, *options: str) -> str:
        """What pg_restore prints with these options."""
        process = run(self.programs / "pg_restore", *options, self.path)
        if process.returncode:
            raise self._incomplete(process.stderr)
        return process.stdout

    def verify(self) -> None:
        """Read and unpack the whole file. The rows of each table carry a checksum."""
        self.read(f"--file={os.devnull}")

    def rows(self, schema: str, table: str) -> list[dict[str, str]]:
        """The rows of a small table, with each cell in COPY's text format. An absent table has none."""
        script = self.read("--data-only", f"--schema={schema}", f"--table={table}", "--file=-")
        copy = re.search(r"^COPY [^\n]* \(([^\n]*)\) FROM stdin;\n(.*?)^\\\.$", script, re.MULTILINE | re.DOTALL)
        if copy is None:
            return []
        names = copy[1].split(", ")
        lines = copy[2].split("\n")[:-1]
        return [dict(zip(names, line.split("\t"), strict=True)) for line in lines]

    @property
    def server_version(self) -> int:
        """The major version of the PostgreSQL that the backup was made from."""
        return int(re.findall(r"Dumped from database version: (\d+)", self._contents)[0])

    @cached_property
    def entries(self) -> list[Entry]:
        """The objects, in the order in which they are restored."""
        detailed = re.findall(r"^(\d+); .*\n;\tdepends on:(.*)", self.read("--list", "--verbose"), re.MULTILINE)
        needs = {number: frozenset(map(int, others.split())) for number, others in detailed}
        titles = re.findall(r"^(\d+); \d+ \d+ (.*) \S*$", self._contents, re.MULTILINE)
        return [Entry(int(number), title, needs.get(number, frozenset())) for number, title in titles]

    def in_schemas_of_bis(self) -> set[Entry]:
        """The schemas that bis makes, and the objects in them."""
        listed = self.read("--list", *(f"--schema={name}" for name in SCHEMAS))
        numbers = set(map(int, re.findall(r"^(\d+);", listed, re.MULTILINE)))
        titles = {f"{kind} {name}" for kind in ("SCHEMA -", "COMMENT - SCHEMA", "ACL - SCHEMA") for name in SCHEMAS}
        return {entry for entry in self.entries if entry.number in numbers or entry.title in titles}

    def with_dependants(self, entries: Iterable[Entry]) -> set[Entry]:
        """These objects, and all that cannot exist without them."""
        reached = set(entries)
        while True:
            numbers = {entry.number for entry in reached}
            more = {entry for entry in self.entries if entry.needs & numbers} - reached
            if not more:
                return reached
            reached |= more

    @contextmanager
    def choosing(self, entries: set[Entry]) -> Iterator[list[str]]:
        """The options by which pg_restore restores these objects alone, for the login that connects."""
        with tempfile.NamedTemporaryFile("w", suffix=".list") as listed:
            listed.writelines(f"{entry.number};\n" for entry in self.entries if entry in entries)
            listed.flush()
            yield ["--no-owner", "--no-acl", "--no-tablespaces", f"--use-list={listed.name}"]
