"""The layers that GIS programs see: the views in schema `layer`, and their features page by page."""

import datetime
from dataclasses import dataclass, field
from typing import Any

from psycopg import sql
from psycopg.conninfo import conninfo_to_dict
from psycopg.types.json import Jsonb

from bis.store.database import Database
from bis.store.products.product_versions import Version, version_by_id

_OVERLAPS = "(observed_on IS NULL OR observed_on + ('1 ' || date_precision)::interval > %s AND observed_on <= %s)"
_PLACE = {"survey": "text", "site": "text"}
_LAYER = _PLACE | {"observed_on": "text", "top_cm": "number", "bottom_cm": "number"}
_OF_FIELD_DATA = {
    "sites": _PLACE | dict.fromkeys(("stratum", "primary_unit", "outcome"), "text") | {"accuracy_m": "number"},
    "observations": _LAYER
    | dict.fromkeys(("property", "kind"), "text")
    | dict.fromkeys(("value", "lower", "upper"), "number")
    | {"class": "text", "unit": "text", "sd": "number", "lab_method": "text", "replicate": "integer"},
    "horizons": _LAYER
    | dict.fromkeys(("designation", "texture", "peat_type", "parts"), "text")
    | {"is_peat": "boolean"},
}
FIELD_LAYERS = tuple(_OF_FIELD_DATA)


@dataclass(frozen=True)
class Layer:
    """The latest version of a product, what it is to a GIS ('raster', 'map' or 'points'), and its view."""

    version: Version
    kind: str
    view: str


def product_layers(database: Database, name: str | None = None) -> list[Layer]:
    """The layer of each product that has one, or of the one with this name. Loaded products come last."""
    query = """
        SELECT id, drawn, bis.layer_name(name, drawn) AS view
        FROM bis.latest_version
        CROSS JOIN bis.layer_kind(kind, details) drawn
        WHERE drawn IS NOT NULL AND pruned_at IS NULL AND name = coalesce(%s, name)
        ORDER BY run_id DESC NULLS LAST, id"""
    return [Layer(version_by_id(database, row.id), row.drawn, row.view) for row in database.rows(query, [name])]


def gis_address(database: Database) -> dict[str, str]:
    """How a GIS reaches the database. It has no password, and names the login only if that needs none."""
    info, given = database.connection.info, conninfo_to_dict(database.url)
    place = {"service": given["service"]} if "service" in given else {"host": info.host, "port": info.port}
    login = {} if info.pgconn.used_password else {"user": info.user}
    found = {"dbname": info.dbname, **place, **login, "sslmode": given.get("sslmode")}
    return {name: str(each) for name, each in found.items() if each}


@dataclass(frozen=True)
class Wanted:
    """Which features are asked for. `inside` is a shape as extended WKB, and `equal` has values by column."""

    equal: dict[str, Any] = field(default_factory=dict)
    inside: bytes | None = None
    between: tuple[datetime.date, datetime.date] | None = None
    id: int | None = None


@dataclass(frozen=True)
class Features:
    """One of FIELD_LAYERS, or the rows of a product's `version`."""

    name: str
    version: Version | None = None

    @property
    def columns(self) -> dict[str, str]:
        """Each column's type: text, number, integer or boolean."""
        return dict(self.version.content.details["columns"]["rows"]) if self.version else _OF_FIELD_DATA[self.name]

    @property
    def is_dated(self) -> bool:
        """Whether its features have a date."""
        return self.name in ("observations", "horizons") and not self.version

    def bounds(self, database: Database) -> tuple[float, ...] | None:
        """The box around the features, or None if there are none. Observations and horizons have that of the sites."""
        rows, values = (self if self.version else Features("sites"))._rows(Wanted())
        query = sql.SQL("""
            SELECT ST_XMin(box), ST_YMin(box), ST_XMax(box), ST_YMax(box)
            FROM (SELECT ST_Extent(geom) AS box {}) found""")
        found = tuple(database.row(query.format(rows), values))
        return None if found[0] is None else found

    def count(self, database: Database, wanted: Wanted) -> int:
        """How many features match."""
        rows, values = self._rows(wanted)
        return int(database.value(sql.SQL("SELECT count(*) {}").format(rows), values))

    def page(self, database: Database, wanted: Wanted, after: int, offset: int, limit: int) -> list[dict[str, Any]]:
        """The `id`, the `properties` and the `shape` in WKB of the features that follow the id `after`."""
        names = ["data"] if self.version else [*self.columns, *["labels"] * (self.name == "sites")]
        query = sql.SQL("""
            SELECT {id}, ST_AsBinary(geom), {columns}
            {rows} AND {id} > %s
            ORDER BY {id}
            LIMIT %s OFFSET %s""")
        (rows, values), columns = self._rows(wanted), sql.SQL(", ").join(map(_column, names))
        found = database.rows(query.format(id=self._id, columns=columns, rows=rows), [*values, after, limit, offset])
        contents = ([row[2][name] for name in self.columns] if self.version else row[2:] for row in found)
        titles = list(self.columns) if self.version else names
        return [
            {"id": row[0], "shape": row[1], "properties": dict(zip(titles, cells, strict=True))}
            for row, cells in zip(found, contents, strict=True)
        ]

    @property
    def _id(self) -> sql.Identifier:
        return sql.Identifier("position" if self.version else "id")

    def _rows(self, wanted: Wanted) -> tuple[sql.Composed, list[Any]]:
        """The clauses FROM and WHERE, with their values."""
        tests: list[tuple[Any, ...]] = [(sql.SQL("true"),)]
        if self.version:
            source = sql.Identifier("bis", "product_row")
            tests += [
                (sql.SQL("version_id = %s AND part = 'rows' AND data @> %s"), self.version.id, Jsonb(wanted.equal))
            ]
        else:
            source = sql.Identifier("report", self.name.removesuffix("s"))
            tests += [(sql.SQL("{} = %s").format(_column(name)), each) for name, each in wanted.equal.items()]
        if wanted.inside:
            tests += [(sql.SQL("ST_Intersects(geom, ST_GeomFromEWKB(%s))"), wanted.inside)]
        if wanted.between and self.is_dated:
            tests += [(sql.SQL(_OVERLAPS), *wanted.between)]
        if wanted.id is not None:
            tests += [(sql.SQL("{} = %s").format(self._id), wanted.id)]
        clauses = sql.SQL("FROM {} WHERE {}").format(source, sql.SQL(" AND ").join(each[0] for each in tests))
        return clauses, [value for each in tests for value in each[1:]]


def _column(name: str) -> sql.Composable:
    return sql.SQL("bis.shown_date(observed_on, date_precision)") if name == "observed_on" else sql.Identifier(name)
