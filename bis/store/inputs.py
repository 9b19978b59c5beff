"""What a method reads through. Each read is noted, and lineage and staleness come from those notes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from psycopg.types.json import Jsonb

from bis.formats.columns import known_property
from bis.formats.units import Property
from bis.stats.geometry.grid import Grid
from bis.store import products
from bis.store.bulk import copy_out
from bis.store.database import Database
from bis.store.field_data import check_surveys
from bis.store.products import Version
from bis.store.properties import all_properties
from bis.store.queries import estimator_call
from bis.store.rasters import StoredRaster, stored_grid
from bis.store.tabular import Tabular, read_tabular

_VALUES = {
    "site_id": "int32",
    **dict.fromkeys(("survey", "site"), "string"),
    **dict.fromkeys(("x", "y"), "double"),
    "observed_on": "date32",
    "date_precision": "string",
    **dict.fromkeys(("top_cm", "bottom_cm", "low", "high", "sd", "coverage"), "double"),
    **dict.fromkeys(("origin", "left_out"), "string"),
}
_DESIGN = {
    "site_id": "double",
    "site": "string",
    **dict.fromkeys(("x", "y"), "double"),
    **dict.fromkeys(("stratum", "stratum_group"), "string"),
    "area_ha": "double",
    **dict.fromkeys(("primary_unit", "outcome", "label"), "string"),
    "is_probability_sample": "bool",
}


@dataclass(frozen=True)
class Read:
    """One read: its kind and request, and the version, or the sites and revisions, that answered it."""

    kind: str
    request: dict[str, Any]
    version_id: int | None = None
    row_count: int | None = None
    site_ids: list[int] | None = None
    revisions: list[int] | None = None


@dataclass
class Inputs:
    """The database as of one revision. `pinned` fixes the version that a product's name means."""

    database: Database
    revision: int
    job: str
    pinned: Mapping[str, int] = field(default_factory=dict)
    reads: list[Read] = field(default_factory=list)

    @property
    def srid(self) -> int:
        return self.database.srid

    def _note(self, read: Read) -> None:
        if not any((each.kind, each.request) == (read.kind, read.request) for each in self.reads):
            self.reads.append(read)

    def measured(self, name: str) -> Property:
        """A property's definition."""
        found = known_property(name, all_properties(self.database, self.revision))
        self._note(Read("property", {"property": name}))
        return found

    def values(self, request: Mapping[str, Any]) -> tuple[pd.DataFrame, dict[str, int]]:
        """The rows of `bis.read_values`, in an order set by their content, and the number left out for each reason."""
        request = {key: value for key, value in request.items() if value is not None}
        self.measured(request["property"])
        check_surveys(self.database, request.get("surveys", []), self.revision)
        rows = copy_out(
            self.database, "SELECT * FROM bis.read_values(%s, %s)", [Jsonb(request), self.revision], _VALUES
        )
        left_out = rows.left_out.value_counts().sort_index().to_dict()
        rows = rows[rows.left_out.isna()].drop(columns="left_out")
        sites, derived = (
            np.unique(each.site_id).tolist() for each in (rows, rows[rows.origin.isin(["horizons", "soil code"])])
        )
        self._note(Read("values", request, None, len(rows), sites, self._revisions(request, sites, derived)))
        order = ["survey", "site", "observed_on", "top_cm", "bottom_cm", "low", "high", "sd"]
        return rows.drop(columns="site_id").sort_values(order, ignore_index=True), left_out

    def _revisions(self, request: dict[str, Any], sites: list[int], derived: list[int]) -> list[int]:
        """The revisions that wrote the rows behind these values."""
        top, bottom = (None, None) if request.get("depth_method") == "spline" else request.get("depth", (None, None))
        first, last = request.get("years", (None, None))
        return self.database.column(
            """SELECT revision FROM bis.site_at(%(as_of)s) WHERE id = ANY (%(sites)b::integer[])
               UNION SELECT revision FROM bis.observation_at(%(as_of)s)
                   WHERE site_id = ANY (%(sites)b::integer[]) AND property_id = %(property)s
                     AND (%(top)s::float8 IS NULL OR bottom_cm > %(top)s AND top_cm < %(bottom)s)
                     AND (%(first)s::integer IS NULL OR extract(year FROM observed_on) BETWEEN %(first)s AND %(last)s)
                     AND (%(methods)s::text[] IS NULL OR lab_method = ANY (%(methods)s))
               UNION SELECT unnest(ARRAY[p.revision, h.revision, c.revision]) FROM bis.profile_at(%(as_of)s) p
                   LEFT JOIN bis.horizon_at(%(as_of)s) h ON h.profile_id = p.id
                   LEFT JOIN bis.code_interval_at(%(as_of)s) c ON c.code = p.soil_code AND c.property_id = %(property)s
                   WHERE p.site_id = ANY (%(derived)b::integer[])
               EXCEPT SELECT NULL ORDER BY 1""",
            {
                "as_of": self.revision,
                "sites": sites,
                "derived": derived,
                "property": self.database.value("SELECT bis.property_id(%s, %s)", [request["property"], self.revision]),
                "methods": request.get("lab_methods"),
                **{"top": top, "bottom": bottom, "first": first, "last": last},
            },
        )

    def pooling_notes(self) -> list[str]:
        """For each property whose values came from several lab methods, a note that names and counts those."""
        requests: dict[str, list[Jsonb]] = {}
        for read in self.reads:
            if read.kind == "values" and read.row_count:
                requests.setdefault(read.request["property"], []).append(Jsonb(read.request))
        notes = (
            self.database.value("SELECT bis.pooling_note(%s, %s)", [each, self.revision]) for each in requests.values()
        )
        return list(filter(None, notes))

    def design(self, survey: str, label: str | None = None) -> pd.DataFrame:
        """The rows of `bis.read_design`: each site with its stratum, and the strata without sites."""
        check_surveys(self.database, [survey], self.revision)
        request: dict[str, Any] = {"surveys": [survey]} | ({"label": label} if label else {})
        rows = copy_out(
            self.database, "SELECT * FROM bis.read_design(%s, %s)", [Jsonb(request), self.revision], _DESIGN
        )
        revisions = self.database.column(
            """WITH asked AS (SELECT id FROM bis.survey_at(%(as_of)s) WHERE name = %(survey)s)
               SELECT revision FROM bis.site_at(%(as_of)s) WHERE survey_id = (TABLE asked)
               UNION SELECT revision FROM bis.stratum_at(%(as_of)s) WHERE survey_id = (TABLE asked) ORDER BY 1""",
            {"as_of": self.revision, "survey": survey},
        )
        self._note(
            Read("design", request, None, len(rows), sorted(rows.site_id.dropna().astype(int).tolist()), revisions)
        )
        return rows.drop(columns="site_id").sort_values(["stratum", "site"], ignore_index=True)

    def sample(self, survey: str, collapse: str | dict[str, str] | None = None) -> tuple[pd.DataFrame, str | None]:
        """A probability sample's sites with stratum, unit, weight and is_soil, and a note on its fieldwork."""
        self.design(survey)
        options = Jsonb({"survey": survey, "as_of": self.revision} | ({"collapse": collapse} if collapse else {}))
        rows = self.database.rows(
            "SELECT site, stratum, unit, weight, domain IS NOT NULL, x, y FROM unnest(bis.sample_of(%s))", [options]
        )
        frame = pd.DataFrame(rows, columns=["site", "stratum", "unit", "weight", "is_soil", "x", "y"])
        return frame.sort_values("site", ignore_index=True), self.database.value(
            "SELECT bis.fieldwork_note(%s)", [options]
        )

    def estimate(self, function: str, arguments: Mapping[str, Any]) -> pd.DataFrame:
        """The rows of one of the estimators in `report`, with all that it reads noted."""
        given = {name: value for name, value in arguments.items() if value is not None}
        depth = [given["top_cm"], given["bottom_cm"]] if "top_cm" in given else None
        rounds = [(given["survey"], given.get("years")), (given.get("other_survey"), given.get("years"))]
        if function == "change":
            rounds[1] = given.get("later_survey", given["survey"]), given.get("later_years")
        for survey, years in rounds:
            if survey:
                self.design(survey, given.get("by_label"))
                asked = {
                    "property": given["property"],
                    "surveys": [survey],
                    "depth": depth,
                    "years": years,
                    "visits": "latest",
                }
                self.values(asked | {"min_coverage": given.get("min_coverage")})
        given |= {name: str(self.version(given[name])) for name in ("by_map", "post_map") if name in given}
        cursor = self.database.execute(*estimator_call(function, given | {"as_of": self.revision}))
        return pd.DataFrame(cursor.fetchall(), columns=[column.name for column in cursor.description or ()])

    def making_of(self, reference: str) -> dict[str, Any]:
        """The method and parameters of the run that made a product; nothing for a loaded one."""
        return (
            self.database.value("SELECT parameters FROM bis.run WHERE id = %s", [self.version(reference).run_id]) or {}
        )

    def sites_behind(self, reference: str, survey: str) -> int:
        """How many of a survey's sites gave values to a product, directly or through others."""
        return int(
            self.database.value(
                """SELECT count(*) FROM (
                       SELECT unnest(site_ids) FROM bis.ancestry(%s) v JOIN bis.run_input i USING (run_id)
                           WHERE i.kind = 'values'
                       INTERSECT SELECT site_id FROM bis.read_design(%s, %s)) used""",
                [self.version(reference).id, Jsonb({"surveys": [survey]}), self.revision],
            )
        )

    def overrides(self) -> pd.DataFrame:
        """The codes that surveyors have set for this job's polygons: x, y, code and reason."""
        rows = self.database.rows(
            "SELECT ST_X(geom) AS x, ST_Y(geom) AS y, code, reason, revision FROM bis.map_override_at(%s) WHERE "
            "job = %s ORDER BY 1, 2",
            [self.revision, self.job],
        )
        self._note(Read("overrides", {"job": self.job}, None, len(rows), None, sorted({row.revision for row in rows})))
        return pd.DataFrame([row[:4] for row in rows], columns=["x", "y", "code", "reason"])

    def version(self, reference: str) -> Version:
        """The version that NAME or NAME@VERSION means in this run."""
        pinned = self.pinned.get(reference)
        found = (
            products.find(self.database, reference) if pinned is None else products.version_by_id(self.database, pinned)
        )
        self._note(Read("product", {"product": reference}, found.id))
        return found

    def raster(self, reference: str) -> StoredRaster:
        return StoredRaster(self.database, self.version(reference))

    def grid(self, reference: str) -> Grid:
        """A raster's grid, in the database's CRS."""
        return stored_grid(self.version(reference).expect("raster"), self.srid)

    def table(self, reference: str, *kinds: str) -> Tabular:
        return read_tabular(self.database, self.version(reference).expect(*kinds or ["table"]))
