"""The layers that GIS programs see: the views in schema `layer`, and their features page by page."""

import datetime
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypedDict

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


class _LayerRow(NamedTuple):
    id: int
    drawn: str
    view: str


def product_layers(database: Database, name: str | None = None) -> list[Layer]:
    """The layer of each product that has one, or of the one with this name. Loaded products come last."""
    query = """
        SELECT id, drawn, bis.layer_name(name, drawn) AS view
        FROM bis.latest_version
        CROSS JOIN bis.layer_kind(kind, details) drawn
        WHERE drawn IS NOT NULL AND pruned_at IS NULL AND name = coalesce(%s, name)
        ORDER BY run_id DESC NULLS LAST, id"""
    rows = database.rows_as(_LayerRow, query, [name])
    return [Layer(version_by_id(database, row.id), row.drawn, row.view) for row in rows]


def gis_address(database: Database) -> dict[str, str]:
    """How a GIS reaches the database. It has no password, and names the login only if that needs none."""
    info = database.connection.info
    in_url = conninfo_to_dict(database.url)
    place = {"service": in_url["service"]} if "service" in in_url else {"host": info.host, "port": info.port}
    login = {} if info.pgconn.used_password else {"user": info.user}
    address = {"dbname": info.dbname, **place, **login, "sslmode": in_url.get("sslmode")}
    return {name: str(setting) for name, setting in address.items() if setting}


class Feature(TypedDict):
    """A site, an observation, a horizon or a product's row. Its `shape` is in well-known binary."""

    id: int
    shape: bytes | None
    properties: dict[str, Any]


class _Box(NamedTuple):
    left: float
    bottom: float
    right: float
    top: float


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
        located = self if self.version else Features("sites")
        rows, values = located._rows(Wanted())
        query = sql.SQL("""
            SELECT ST_XMin(box) AS left, ST_YMin(box) AS bottom, ST_XMax(box) AS right, ST_YMax(box) AS top
            FROM (SELECT ST_Extent(geom) AS box {}) extent
            WHERE box IS NOT NULL""")
        return database.row_as(_Box, query.format(rows), values)

    def count(self, database: Database, wanted: Wanted) -> int:
        """How many features match."""
        rows, values = self._rows(wanted)
        return int(database.value(sql.SQL("SELECT count(*) {}").format(rows), values))

    def page(self, database: Database, wanted: Wanted, after: int, offset: int, limit: int) -> list[Feature]:
        """The features that follow the id `after`."""
        names = list(self.columns)
        if self.version:
            selected = ["data"]
        else:
            if self.name == "sites":
                names.append("labels")
            selected = names
        rows, values = self._rows(wanted)
        query = sql.SQL("""
            SELECT {id}, ST_AsBinary(geom), {columns}
            {rows} AND {id} > %s
            ORDER BY {id}
            LIMIT %s OFFSET %s""").format(id=self._id, columns=sql.SQL(", ").join(map(_column, selected)), rows=rows)
        features = []
        for feature_id, shape, *cells in database.execute(query, [*values, after, limit, offset]):
            by_name = cells[0] if self.version else dict(zip(names, cells, strict=True))
            features.append(Feature(id=feature_id, shape=shape, properties={name: by_name[name] for name in names}))
        return features

    @property
    def _id(self) -> sql.Identifier:
        return sql.Identifier("position" if self.version else "id")

    def _rows(self, wanted: Wanted) -> tuple[sql.Composed, list[Any]]:
        """The clauses FROM and WHERE, with their values."""
        conditions: list[sql.Composable] = [sql.SQL("true")]
        values: list[Any] = []

        def require(condition: sql.Composable, *its_values: Any) -> None:
            conditions.append(condition)
            values.extend(its_values)

        if self.version:
            source = sql.Identifier("bis", "product_row")
            require(sql.SQL("version_id = %s AND part = 'rows' AND data @> %s"), self.version.id, Jsonb(wanted.equal))
        else:
            source = sql.Identifier("report", self.name.removesuffix("s"))
            for name, cell in wanted.equal.items():
                require(sql.SQL("{} = %s").format(_column(name)), cell)
        if wanted.inside:
            require(sql.SQL("ST_Intersects(geom, ST_GeomFromEWKB(%s))"), wanted.inside)
        if wanted.between and self.is_dated:
            require(sql.SQL(_OVERLAPS), *wanted.between)
        if wanted.id is not None:
            require(sql.SQL("{} = %s").format(self._id), wanted.id)
        return sql.SQL("FROM {} WHERE {}").format(source, sql.SQL(" AND ").join(conditions)), values


def _column(name: str) -> sql.Composable:
    return sql.SQL("bis.shown_date(observed_on, date_precision)") if name == "observed_on" else sql.Identifier(name)
