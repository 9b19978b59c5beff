"""Product versions: finding one, and sealing a new one once its content is written."""

import datetime
import hashlib
import json
import re
from dataclasses import astuple, dataclass, field, fields
from typing import Any, NamedTuple

from psycopg.types.json import Jsonb

from bis.errors import BisError, listing, unknown
from bis.messages import Option, WithCommand
from bis.soil.subjects import Subject
from bis.stats.geometry.grid import Grid
from bis.store.database import Database

NAME = re.compile(r"\w[\w.-]{0,39}")
RESERVED = ("sites", "horizons", "observations")


@dataclass(frozen=True)
class Content:
    """What a version holds: its kind, its checksum, and what is needed to read it.

    The `subject` says what it is of, and is in no checksum.
    """

    kind: str
    checksum: str
    details: dict[str, Any] = field(default_factory=dict)
    unit: str | None = None
    is_categorical: bool = False
    grid: Grid | None = None
    subject: Subject = field(default_factory=Subject)

    @property
    def is_said_quantity(self) -> bool:
        """Whether the load of a raster was told that its cells are no classes. That too is in no checksum."""
        return bool(self.details.get("is_said_quantity"))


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
        """What the name of a layer ends in, if it is of one of a job's depth ranges or years: '_0_5', '_0_5_2015'."""
        return str(self.content.details.get("settled", {}).get("suffix", ""))

    @property
    def is_of_a_range(self) -> bool:
        """Whether it is a layer of one of a job's `depths`."""
        return "depth" in self.content.details.get("settled", {})

    @property
    def named_year(self) -> int | None:
        """The year that the name of a layer ends in, if its job maps two."""
        year: int | None = self.content.details.get("settled", {}).get("year")
        return year

    @property
    def year(self) -> int | None:
        """The one year that it is of, if it is."""
        first, last = self.content.subject.years or (None, 0)
        return first if first == last else None

    @property
    def layer(self) -> str:
        """What it is among a job's products, whatever its depth: 'mean'."""
        return self.name.partition("/")[2].removesuffix(self.suffix)

    @property
    def uncertainty(self) -> list[str]:
        """The layers that state its uncertainty, by their names within the job."""
        return list(self.content.details.get("uncertainty") or ())

    def expect(self, *kinds: str) -> "Version":
        """Return this version, or refuse if it is not of one of the kinds or its cells were pruned."""
        if self.content.kind not in kinds:
            raise BisError(f"'{self.name}' is a {self.content.kind}, and a {' or a '.join(kinds)} is needed here.")
        if self.is_pruned:
            remedy = "Use a later version. This one can still be checked " + WithCommand("reproduce") + "."
            raise BisError(f"The cells of {self} were pruned.", remedy)
        return self


def checksum_of(*parts: object) -> str:
    """The SHA-256 of plain values, written as JSON with sorted keys."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


def check_name(name: str, what: str) -> str:
    """Return the name of a job or a product (`what` says which), or refuse one that is not allowed."""
    if not name and what == "product":
        raise BisError("It has no name.", "Say what it is to be called, with " + Option("name") + ".")
    if not NAME.fullmatch(name) or (what == "product" and name in RESERVED):
        remedy = "Use up to 40 letters, digits, underscores, dots and hyphens"
        if name in RESERVED:
            remedy += f", and none of {listing(RESERVED)}"
        raise BisError(f"'{name}' cannot name a {what}.", f"{remedy}.")
    return name


@dataclass(frozen=True)
class _VersionRow:
    """A row of bis.product_version. The fields from `left_x` to `srid` are None unless it is a raster."""

    id: int
    name: str
    version: int
    kind: str
    checksum: str
    details: dict[str, Any]
    unit: str | None
    is_categorical: bool
    run_id: int | None
    revision: int | None
    created_at: datetime.datetime
    pruned_at: datetime.datetime | None
    left_x: float
    top_y: float
    cell_width: float
    cell_height: float
    width: int
    height: int
    srid: int | None
    property: str | None
    statistic: str | None
    top_cm: float | None
    bottom_cm: float | None
    first_year: int | None
    last_year: int | None

    def as_version(self) -> Version:
        grid = depth_cm = years = None
        if self.srid is not None:
            grid = Grid(self.left_x, self.top_y, self.cell_width, self.cell_height, self.width, self.height, self.srid)
        if self.top_cm is not None and self.bottom_cm is not None:
            depth_cm = self.top_cm, self.bottom_cm
        if self.first_year is not None and self.last_year is not None:
            years = self.first_year, self.last_year
        subject = Subject(self.property, self.statistic, depth_cm, years)
        content = Content(self.kind, self.checksum, self.details, self.unit, self.is_categorical, grid, subject)
        is_pruned = self.pruned_at is not None
        return Version(
            self.id, self.name, self.version, content, self.run_id, self.revision, self.created_at, is_pruned
        )


def version_by_id(database: Database, version_id: int) -> Version:
    """The version with this id, which must exist."""
    query = "SELECT * FROM bis.product_version WHERE id = %s"
    return database.one_row_as(_VersionRow, query, [version_id]).as_version()


def products_of_run(database: Database, run_id: int) -> dict[str, Version]:
    """The products of a run in the order that they were made, by their names within the job, such as 'mean'."""
    query = """
        SELECT *
        FROM bis.product_version
        WHERE run_id = %s
        ORDER BY id"""
    return {row.name.partition("/")[2]: row.as_version() for row in database.rows_as(_VersionRow, query, [run_id])}


def sister_names(version: Version, of_its_run: dict[str, Version]) -> dict[str | None, str]:
    """By their statistics, the names of a run's rasters that are of the same property and depth as this one.

    A run may have several maps of those, each with its standard deviation. Only the one that it records is its sister.
    """
    of_the_same = [
        name
        for name, other in of_its_run.items()
        if other.content.kind == "raster"
        and (other.content.subject.property, other.suffix) == (version.content.subject.property, version.suffix)
        and other.content.subject.statistic != "sd"
    ]
    recorded = [name for name in version.uncertainty if name in of_its_run]
    return {of_its_run[name].content.subject.statistic: name for name in of_the_same + recorded}


def look_up(database: Database, reference: str) -> Version | None:
    """The version that NAME or NAME@VERSION refers to, or None."""
    version_id = database.value("SELECT bis.find_version(%s)", [reference])
    return None if version_id is None else version_by_id(database, version_id)


def find(database: Database, reference: str) -> Version:
    """The version that NAME or NAME@VERSION refers to. If there is none, the refusal says what does exist."""
    version = look_up(database, reference)
    if version is None:
        raise _no_such_product(database, reference)
    return version


def _no_such_product(database: Database, reference: str) -> BisError:
    name = reference.partition("@")[0]
    query = """
        SELECT version
        FROM bis.product_version
        WHERE name = %s
        ORDER BY version"""
    if versions := database.column(query, [name]):
        cause = "has no such version" if "@" in reference else "was undone, or its job no longer makes it"
        stored = listing(f"{name}@{version}" for version in versions)
        return BisError(f"'{reference}' {cause}.", f"There is {stored}.")
    query = """
        SELECT v.name
        FROM bis.product_rename r
        JOIN bis.product_version v ON v.id = r.version_ids[1]
        WHERE old_name = %s
        ORDER BY r.revision DESC"""
    if renamed := database.value(query, [name]):
        return BisError(f"The product '{name}' was renamed to '{renamed}'.", "Use that name.")
    known = database.column("SELECT name FROM bis.latest_version ORDER BY name")
    if products_of_job := [product for product in known if product.startswith(f"{name}/")]:
        return BisError(f"'{name}' is a job.", f"Name one of its products: {listing(products_of_job, 20)}.")
    if "/" in name:
        return unknown("product", name, known, f"Run the job '{name.partition('/')[0]}' first, if it has not run.")
    remedy = "Load it first, as a raster or as a polygon map, " + WithCommand("load") + "."
    return unknown("product", name, known, remedy)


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
    insert = """
        INSERT INTO bis.product_version (
            id, name, version, run_id, revision,
            kind, checksum, details, unit, is_categorical,
            left_x, top_y, cell_width, cell_height, width, height, srid,
            property, statistic, top_cm, bottom_cm, first_year, last_year)
        VALUES (%s, %s, %s, %s, %s,
                %s, %s, %s, %s, %s,
                %s, %s, %s, %s, %s, %s, %s,
                %s, %s, %s, %s, %s, %s)"""
    subject = content.subject
    identity = [version_id, name, version, run_id, revision]
    of_content = [content.kind, content.checksum, Jsonb(content.details), content.unit, content.is_categorical]
    of_grid = astuple(content.grid) if content.grid else [None] * len(fields(Grid))
    depth_cm = subject.depth_cm or (None, None)
    years = subject.years or (None, None)
    database.execute(insert, [*identity, *of_content, *of_grid, subject.property, subject.statistic, *depth_cm, *years])
    if revision is not None:
        database.execute("INSERT INTO bis.loaded_product (version_id) VALUES (%s)", [version_id])


def next_loaded_version(database: Database, name: str) -> int:
    """The version number that the next load under this name gets. It skips those that were renamed away from it."""
    query = """
        SELECT coalesce(max(version), 0) + 1
        FROM bis.product_version
        WHERE name = %(name)s OR id IN (SELECT unnest(version_ids) FROM bis.product_rename WHERE old_name = %(name)s)"""
    return int(database.value(query, {"name": name}))


class _Prunable(NamedTuple):
    id: int
    reference: str


def prune(database: Database, keep: int, dry_run: bool) -> list[str]:
    """Drop the cells of versions that nothing needs, beyond each job's last `keep`. Their records stay."""
    with database.transaction():
        if not dry_run:  # a running job may be reading an old version that it has not recorded yet
            database.execute("LOCK TABLE bis.run IN SHARE MODE")
            if database.value("SELECT bool_or(bis.is_alive(run)) FROM bis.run WHERE outcome = 'running'"):
                raise BisError("A job is running.", "Prune when it has ended.")
        query = "SELECT id, name || '@' || version AS reference FROM bis.prunable(%s) ORDER BY id"
        versions = database.rows_as(_Prunable, query, [keep])
        if not dry_run:
            database.execute("SELECT bis.drop_cells(%s::integer[])", [[version.id for version in versions]])
    return [version.reference for version in versions]


def prune_job(database: Database, name: str) -> list[int]:
    """The same for one job by its own `keep`. Returns the numbers of the versions that lost cells."""
    return database.column("SELECT bis.prune_job(%s)", [name])
