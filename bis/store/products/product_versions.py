"""Product versions: finding one, and sealing a new one once its content is written."""

import datetime
import hashlib
import json
import re
from dataclasses import dataclass, field
from typing import Any

from psycopg.types.json import Jsonb

from bis.errors import BisError, listing, unknown
from bis.soil.subjects import Subject
from bis.stats.geometry.grid import Grid
from bis.store.database import Database

NAME = re.compile(r"\w[\w.-]{0,39}")
RESERVED = ("sites", "horizons", "observations")


@dataclass(frozen=True)
class Content:
    """What a version holds: its kind, its checksum, and what is needed to read it."""

    kind: str
    checksum: str
    details: dict[str, Any] = field(default_factory=dict)
    unit: str | None = None
    is_categorical: bool = False
    grid: Grid | None = None
    subject: Subject = field(default_factory=Subject)


@dataclass(frozen=True)
class Version:
    """One immutable version of a product."""

    id: int
    name: str
    version: int
    content: Content
    run_id: int | None
    revision: int | None
    created_at: datetime.datetime
    is_pruned: bool

    def __str__(self) -> str:
        return f"{self.name}@{self.version}"

    @property
    def grid(self) -> Grid:
        """The grid of a raster. Other kinds of product have none."""
        assert self.content.grid is not None
        return self.content.grid

    @property
    def suffix(self) -> str:
        """What the name of a layer ends in, if it is of one of a job's depth ranges: '_0_5'."""
        return str(self.content.details.get("settled", {}).get("suffix", ""))

    @property
    def layer(self) -> str:
        """What it is among a job's products, whatever its depth: 'mean'."""
        return self.name.partition("/")[2].removesuffix(self.suffix)

    def expect(self, *kinds: str) -> "Version":
        """Return this version, or refuse if it is not of one of the kinds or its cells were pruned."""
        if self.content.kind not in kinds:
            raise BisError(f"'{self.name}' is a {self.content.kind}, and a {' or a '.join(kinds)} is needed here.")
        if self.is_pruned:
            raise BisError(
                f"The cells of {self} were pruned. Use a later version; `bis reproduce` can still check this one."
            )
        return self


def checksum_of(*parts: object) -> str:
    """The SHA-256 of plain values, written as JSON with sorted keys."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


def check_name(name: str, what: str) -> str:
    """Return the name of a job or a product (`what` says which), or refuse one that is not allowed."""
    if not name and what == "product":
        raise BisError("Say what it is to be called, with --name.")
    if not NAME.fullmatch(name) or (what == "product" and name in RESERVED):
        raise BisError(
            f"'{name}' cannot name a {what}. Use up to 40 letters, digits, underscores, dots and hyphens"
            + (f", and none of {listing(RESERVED)}." if name in RESERVED else ".")
        )
    return name


def _version(row: Any) -> Version:
    grid = row.srid and Grid(row.left_x, row.top_y, row.cell_width, row.cell_height, row.width, row.height, row.srid)
    content = Content(row.kind, row.checksum, row.details, row.unit, row.is_categorical, grid)
    is_pruned = row.pruned_at is not None
    return Version(row.id, row.name, row.version, content, row.run_id, row.revision, row.created_at, is_pruned)


def version_by_id(database: Database, version_id: int) -> Version:
    """The version with this id, which must exist."""
    return _version(database.row("SELECT * FROM bis.product_version WHERE id = %s", [version_id]))


def products_of_run(database: Database, run_id: int) -> dict[str, Version]:
    """The products of a run in the order that they were made, by their names within the job, such as 'mean'."""
    query = """
        SELECT *
        FROM bis.product_version
        WHERE run_id = %s
        ORDER BY id"""
    return {row.name.partition("/")[2]: _version(row) for row in database.rows(query, [run_id])}


def look_up(database: Database, reference: str) -> Version | None:
    """The version that NAME or NAME@VERSION refers to, or None."""
    version_id = database.value("SELECT bis.find_version(%s)", [reference])
    return None if version_id is None else version_by_id(database, version_id)


def find(database: Database, reference: str) -> Version:
    """The version that NAME or NAME@VERSION refers to. If there is none, the refusal says what does exist."""
    if found := look_up(database, reference):
        return found
    name = reference.partition("@")[0]
    query = """
        SELECT version
        FROM bis.product_version
        WHERE name = %s
        ORDER BY version"""
    if versions := database.column(query, [name]):
        cause = "has no such version" if "@" in reference else "was undone, or its job no longer makes it"
        raise BisError(f"'{reference}' {cause}. There is {listing(f'{name}@{version}' for version in versions)}.")
    query = """
        SELECT v.name
        FROM bis.product_rename r
        JOIN bis.product_version v ON v.id = r.version_ids[1]
        WHERE old_name = %s
        ORDER BY r.revision DESC"""
    if renamed := database.value(query, [name]):
        raise BisError(f"The product '{name}' was renamed to '{renamed}'. Use that name.")
    known = database.column("SELECT name FROM bis.latest_version ORDER BY name")
    if made := [each for each in known if each.startswith(f"{name}/")]:
        raise BisError(f"'{name}' is a job. Name one of its products: {listing(made, 20)}.")
    if "/" in name:
        raise unknown("product", name, known, f"Run the job '{name.partition('/')[0]}' first, if it has not run.")
    raise unknown("product", name, known, "Load it with `bis load raster` or `bis load map`.")


def loaded_rasters(database: Database) -> list[str]:
    """The names of the rasters that were loaded, and not made by a job."""
    return database.column("SELECT name FROM bis.latest_version WHERE kind = 'raster' AND run_id IS NULL ORDER BY name")


def reserve_id(database: Database) -> int:
    """The id under which a new version's content is written."""
    return int(database.value("SELECT nextval(pg_get_serial_sequence('bis.product_version', 'id'))"))


def seal(
    database: Database,
    version_id: int,
    name: str,
    version: int,
    content: Content,
    run_id: int | None = None,
    revision: int | None = None,
) -> None:
    """Record the version. From here on its content cannot change."""
    place = list(vars(content.grid).values()) if content.grid else [None] * 7
    insert = """
        INSERT INTO bis.product_version (
            id, name, version, run_id, revision,
            kind, checksum, details, unit, is_categorical,
            left_x, top_y, cell_width, cell_height, width, height, srid)
        VALUES (%s, %s, %s, %s, %s, %s, %s, %s, %s, %s, %s, %s, %s, %s, %s, %s, %s)"""
    held = [content.kind, content.checksum, Jsonb(content.details), content.unit, content.is_categorical]
    database.execute(insert, [version_id, name, version, run_id, revision, *held, *place])
    if revision is not None:
        database.execute("INSERT INTO bis.loaded_product (version_id) VALUES (%s)", [version_id])


def next_loaded_version(database: Database, name: str) -> int:
    """The version number that the next load under this name gets. It skips those that were renamed away from it."""
    query = """
        SELECT coalesce(max(version), 0) + 1
        FROM bis.product_version
        WHERE name = %(name)s OR id IN (SELECT unnest(version_ids) FROM bis.product_rename WHERE old_name = %(name)s)"""
    return int(database.value(query, {"name": name}))


def prune(database: Database, keep: int, dry_run: bool) -> list[str]:
    """Drop the cells of versions that nothing needs, beyond each job's last `keep`. Their records stay."""
    with database.transaction():
        if not dry_run:  # a running job may be reading an old version that it has not recorded yet
            database.execute("LOCK TABLE bis.run IN SHARE MODE")
            if database.value("SELECT bool_or(bis.is_alive(run)) FROM bis.run WHERE outcome = 'running'"):
                raise BisError("A job is running. Prune when it has ended.")
        rows = database.rows("SELECT id, name || '@' || version AS name FROM bis.prunable(%s) ORDER BY id", [keep])
        if not dry_run:
            database.execute("SELECT bis.drop_cells(%s::integer[])", [[row.id for row in rows]])
    return [row.name for row in rows]


def prune_job(database: Database, name: str) -> list[int]:
    """The same for one job by its own `keep`. Returns the numbers of the versions that lost cells."""
    return database.column("SELECT bis.prune_job(%s)", [name])
