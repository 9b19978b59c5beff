"""How a method reads the database. Each read is recorded, to trace a product and to tell when it is out of date."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
from psycopg.types.json import Jsonb

from bis.errors import BisError
from bis.formats.tables.columns import known_property
from bis.soil import units
from bis.soil.properties import Property
from bis.stats.geometry.grid import Grid
from bis.store.bulk import copy_out
from bis.store.database import Database, Query, Rows, Values
from bis.store.field.field_records import check_surveys
from bis.store.field.property_records import all_properties, sources_of
from bis.store.jobs import job_records
from bis.store.jobs.job_records import Read
from bis.store.products import product_versions
from bis.store.products.product_versions import Version
from bis.store.products.raster_tiles import StoredRaster, stored_grid
from bis.store.products.tabular import Tabular, read_tabular
from bis.store.queries import estimator_call

Item = TypeVar("Item")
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


@dataclass
class Inputs:
    """A method's view of the database at one revision. `pinned` fixes which version a product's name refers to.

    `held` is the earlier run whose fitted model is to be used.
    """

    database: Database
    revision: int
    job: str
    pinned: Mapping[str, int] = field(default_factory=dict)
    held: "HeldModel | None" = None
    reads: list[Read] = field(default_factory=list)
    _done: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def srid(self) -> int:
        """The EPSG code of the database's CRS."""
        return self.database.srid

    def _note(self, read: Read) -> None:
        if not any((each.kind, each.request) == (read.kind, read.request) for each in self.reads):
            self.reads.append(read)

    def _frame(self, query: Query, values: Values) -> pd.DataFrame:
        names, rows = Rows.of(self.database.execute(query, values))
        return pd.DataFrame(rows, columns=names)

    def measured(self, name: str, classes: bool = False) -> Property:
        """A property's definition: its unit and its bounds. One with classes is refused unless `classes` will do."""
        found = known_property(name, all_properties(self.database, self.revision), classes)
        self._note(Read("property", {"property": name}))
        return found

    def has_classes(self, name: str) -> bool:
        """Whether there is a property of this name that has classes. Asking is not recorded as a read."""
        return bool(self.database.value("SELECT bis.has_classes(%s, %s)", [name, self.revision]))

    def values(self, request: Mapping[str, Any], classes: bool = False) -> tuple[pd.DataFrame, dict[str, int]]:
        """A property's values from `bis.read_values`, sorted by content, and the number left out for each reason.

        If `classes` will do, a property that has them gives a further column `class`.
        """
        self.measured(request["property"], classes)
        request = {key: value for key, value in request.items() if value is not None}
        rows, left_out = self.once(("values", repr(request)), lambda: self._values(request))
        return rows.copy(), left_out

    def _values(self, request: dict[str, Any]) -> tuple[pd.DataFrame, dict[str, int]]:
        check_surveys(self.database, request.get("surveys", []), self.revision)
        codes = {"class": "string"} if self.has_classes(request["property"]) else {}
        query = f"SELECT * FROM bis.{'read_results' if codes else 'read_values'}(%s, %s)"
        rows = copy_out(self.database, query, [Jsonb(request), self.revision], _VALUES | codes)
        left_out = rows.left_out.value_counts().sort_index().to_dict()
        rows = rows[rows.left_out.isna()].drop(columns="left_out")
        sites = np.unique(rows.site_id).tolist()
        derived = np.unique(rows.site_id[rows.origin.isin(["horizons", "soil code"])]).tolist()
        self._note(Read("values", dict(request), None, len(rows), sites, self._revisions(request, sites, derived)))
        order = ["survey", "site", "observed_on", "top_cm", "bottom_cm", "low", "high", "sd", *codes]
        return rows.drop(columns="site_id").sort_values(order, ignore_index=True), left_out

    def lab_methods(self, request: Mapping[str, Any]) -> pd.DataFrame:
        """The survey, site, observed_on and lab_method of each observation behind some values that have been read.

        A change of one of those methods then makes the job out of date.
        """
        request = {key: value for key, value in request.items() if value is not None}
        for read in self.reads:
            if read.kind == "values" and read.request == request:
                read.request["with_lab_methods"] = True
        columns = {"survey": "string", "site": "string", "observed_on": "date32", "lab_method": "string"}
        query = "SELECT survey, site, observed_on, lab_method FROM bis.lab_methods_behind(%s, %s)"
        return copy_out(self.database, query, [Jsonb(request), self.revision], columns)

    def _revisions(self, request: dict[str, Any], sites: list[int], derived: list[int]) -> list[int]:
        """The revisions that wrote the rows behind these values."""
        top, bottom = request.get("depth", (None, None))
        sources = sources_of(self.database, request["property"], self.revision)
        if top is not None and request.get("depth_method") == "spline" and not sources:
            top, bottom = 0 if top >= 0 else -np.inf, np.inf
        first, last = request.get("years", (None, None))
        property_id = self.database.value("SELECT bis.property_id(%s, %s)", [request["property"], self.revision])
        query = """
            SELECT revision
            FROM bis.site_at(%(as_of)s)
            WHERE id = ANY (%(sites)b::integer[])
            UNION
            SELECT revision
            FROM bis.observation_at(%(as_of)s)
            WHERE site_id = ANY (%(sites)b::integer[]) AND property_id = %(property)s
              AND (%(top)s::float8 IS NULL OR bottom_cm > %(top)s AND top_cm < %(bottom)s)
              AND (%(first)s::integer IS NULL OR extract(year FROM observed_on) BETWEEN %(first)s AND %(last)s)
              AND (%(methods)s::text[] IS NULL OR lab_method = ANY (%(methods)s))
            UNION
            SELECT revision
            FROM bis.observation_at(%(as_of)s)
            WHERE site_id = ANY (%(sites)b::integer[])
              AND property_id = ANY (ARRAY(SELECT bis.property_id(unnest(%(sources)s::text[]), %(as_of)s)))
              AND (%(top)s::float8 IS NULL OR bottom_cm > %(top)s AND top_cm < %(bottom)s)
            UNION
            SELECT unnest(ARRAY[p.revision, h.revision, c.revision])
            FROM bis.profile_at(%(as_of)s) p
            LEFT JOIN bis.horizon_at(%(as_of)s) h ON h.profile_id = p.id
            LEFT JOIN bis.code_interval_at(%(as_of)s) c ON c.code = p.soil_code AND c.property_id = %(property)s
            WHERE p.site_id = ANY (%(derived)b::integer[])
            EXCEPT SELECT NULL
            ORDER BY revision"""
        asked = {
            "as_of": self.revision,
            "sites": sites,
            "derived": derived,
            "property": property_id,
            "sources": sources,
        }
        filters = {"top": top, "bottom": bottom, "first": first, "last": last, "methods": request.get("lab_methods")}
        return self.database.column(query, asked | filters)

    def pooling_notes(self) -> list[str]:
        """A note for each property whose values came from several lab methods, which names and counts the methods."""
        requests: dict[str, list[Jsonb]] = {}
        for read in self.reads:
            if read.kind == "values" and read.row_count:
                for name in (own := read.request["property"], *sources_of(self.database, own, self.revision)):
                    requests.setdefault(name, []).append(Jsonb(read.request | {"property": name}))
        query = "SELECT bis.pooling_note(%s, %s)"
        return [note for each in requests.values() if (note := self.database.value(query, [each, self.revision]))]

    def design(self, survey: str, label: str | None = None) -> pd.DataFrame:
        """The rows of `bis.read_design`: each site with its stratum, and the strata without sites."""
        check_surveys(self.database, [survey], self.revision)
        request: dict[str, Any] = {"surveys": [survey]} | ({"label": label} if label else {})
        query = "SELECT * FROM bis.read_design(%s, %s)"
        rows = copy_out(self.database, query, [Jsonb(request), self.revision], _DESIGN)
        query = """
            WITH asked AS (SELECT id FROM bis.survey_at(%(as_of)s) WHERE name = %(survey)s)
            SELECT revision FROM bis.site_at(%(as_of)s) WHERE survey_id = (TABLE asked)
            UNION SELECT revision FROM bis.stratum_at(%(as_of)s) WHERE survey_id = (TABLE asked)
            ORDER BY revision"""
        revisions = self.database.column(query, {"as_of": self.revision, "survey": survey})
        sites = sorted(rows.site_id.dropna().astype(int).tolist())
        self._note(Read("design", request, None, len(rows), sites, revisions))
        return rows.drop(columns="site_id").sort_values(["stratum", "site"], ignore_index=True)

    def sample(self, survey: str, collapse: str | dict[str, str] | None = None) -> tuple[pd.DataFrame, str | None]:
        """A probability sample's sites with stratum, unit, weight and is_soil, and a note on its fieldwork."""
        self.design(survey)
        options = Jsonb({"survey": survey, "as_of": self.revision} | ({"collapse": collapse} if collapse else {}))
        query = "SELECT site, stratum, unit, weight, domain IS NOT NULL AS is_soil, x, y FROM unnest(bis.sample_of(%s))"
        frame = self._frame(query, [options]).sort_values("site", ignore_index=True)
        return frame, self.database.value("SELECT bis.fieldwork_note(%s)", [options])

    def estimate(self, function: str, arguments: Mapping[str, Any]) -> pd.DataFrame:
        """Call one of the estimators in `report`, and record the data that it reads."""
        given = {name: value for name, value in arguments.items() if value is not None}
        depth = [given["top_cm"], given["bottom_cm"]] if "top_cm" in given else None
        rounds = [(given["survey"], given.get("years")), (given.get("other_survey"), given.get("years"))]
        if function == "change":
            rounds[1] = given.get("later_survey", given["survey"]), given.get("later_years")
        asked = {name: given.get(name) for name in ("property", "min_coverage")} | {"depth": depth, "visits": "latest"}
        for survey, years in rounds:
            if survey:
                self.design(survey, given.get("by_label"))
                self.values(asked | {"surveys": [survey], "years": years}, function == "class_shares")
        given |= {name: str(self.version(given[name])) for name in ("by_map", "post_map") if name in given}
        return self._frame(*estimator_call(function, given | {"as_of": self.revision}))

    def making_of(self, reference: str) -> dict[str, Any]:
        """The method and parameters of the run that made a product. For a loaded product it is empty."""
        run_id = self.version(reference).run_id
        return self.database.value("SELECT parameters FROM bis.run WHERE id = %s", [run_id]) or {}

    def settled_for(self, reference: str) -> dict[str, Any]:
        """Like `making_of`, with the transform and the depth that this one layer has, and the `suffix` of its name."""
        settled = self._with_model(reference).content.details.get("settled", {})
        return {"suffix": ""} | self.making_of(reference) | settled

    def as_read_for(self, reference: str) -> tuple["Inputs", int]:
        """The database as the run that made a product saw it, and the revision that its method then had."""
        run_id = self._with_model(reference).run_id
        assert run_id
        return inputs_of_run(self.database, run_id), job_records.run_by_id(self.database, run_id).method_revision

    def _with_model(self, reference: str) -> Version:
        """A product of which more is used than its content. Any new run of its job then makes this job out of date."""
        version = self.version(reference)
        for read in self.reads:
            if read.kind == "product" and read.request["product"] == reference:
                read.request["with_model"] = True
        return version

    def once(self, key: Hashable, work: Callable[[], Item]) -> Item:
        """The outcome of some work on the inputs, which is done only the first time that a run asks for it."""
        if key not in self._done:
            self._done[key] = work()
        return cast(Item, self._done[key])

    def sites_behind(self, reference: str, survey: str) -> list[str]:
        """The sites of a survey that were used to make a product, directly or through other products."""
        query = """
            SELECT site
            FROM bis.read_design(%s, %s)
            WHERE site_id IN (SELECT site_id FROM bis.values_behind(%s))
            ORDER BY site"""
        return self.database.column(query, [Jsonb({"surveys": [survey]}), self.revision, self.version(reference).id])

    def shared_sites(self, reference: str, of_any_property: bool = False) -> int:
        """At how many sites a product rests on the values that this run has read so far, itself or through a table.

        With `of_any_property`, other measurements at those sites count too.
        """
        behind = set(self.database.rows("SELECT * FROM bis.values_behind(%s)", [self.version(reference).id]))
        if not behind:
            return 0
        values = [read for read in self.reads if read.kind == "values"]
        own = {(read.request["property"], site) for read in values for site in read.site_ids or ()}
        through_tables = """
            SELECT behind.*
            FROM bis.product_version v
            CROSS JOIN bis.values_behind(v.id) behind
            WHERE v.id = ANY (%s) AND v.kind = 'table'"""
        own |= set(self.database.rows(through_tables, [[read.version_id for read in self.reads if read.version_id]]))
        if of_any_property:
            return len({site for _, site in own} & {site for _, site in behind})
        return len({site for _, site in own & behind})

    def is_made_elsewhere(self, reference: str) -> bool:
        """Whether a loaded raster says that bis made it from field data, which this database cannot trace."""
        version = self.version(reference)
        is_traced = "SELECT EXISTS (SELECT FROM bis.values_behind(%s))"
        return "origin" in version.content.details and not self.database.value(is_traced, [version.id])

    def overrides(self) -> pd.DataFrame:
        """The codes that surveyors have set for this job's polygons: x, y, code and reason."""
        query = """
            SELECT ST_X(geom) AS x, ST_Y(geom) AS y, code, reason, revision
            FROM bis.map_override_at(%s)
            WHERE job = %s
            ORDER BY x, y"""
        rows = self._frame(query, [self.revision, self.job])
        self._note(Read("overrides", {"job": self.job}, None, len(rows), None, sorted(set(rows.revision.tolist()))))
        return rows.drop(columns="revision")

    def has(self, reference: str) -> bool:
        """Whether there is such a product. Asking is not recorded as a read."""
        return reference in self.pinned or (
            not self.pinned and product_versions.look_up(self.database, reference) is not None
        )

    def has_read(self, reference: str) -> bool:
        """Whether this run has read the product."""
        return any(read.request.get("product") == reference for read in self.reads)

    def version(self, reference: str) -> Version:
        """The version that NAME or NAME@VERSION means in this run."""
        if reference in self.pinned:
            found = product_versions.version_by_id(self.database, self.pinned[reference])
        else:
            found = product_versions.find(self.database, reference)
        if not self.has_read(reference):
            self.reads.append(Read("product", {"product": reference}, found.id))
        return found

    def raster(self, reference: str) -> StoredRaster:
        """A reader of the cells of the raster NAME or NAME@VERSION."""
        return StoredRaster(self.database, self.version(reference))

    def grid(self, reference: str) -> Grid:
        """A raster's grid, in the database's CRS."""
        return stored_grid(self.version(reference).expect("raster"), self.srid)

    def table(self, reference: str, *kinds: str) -> Tabular:
        """The rows of a product, which must be of one of the `kinds`; by default a table."""
        table = read_tabular(self.database, self.version(reference).expect(*kinds or ["table"]))
        return self._in_current_units(table, reference) if table.kind in ("map", "spectra") else table

    def _in_current_units(self, table: Tabular, reference: str) -> Tabular:
        """Convert the values of any property whose unit has changed since they were loaded."""
        every = all_properties(self.database, self.revision)
        for name, unit in table.units.items():
            if name in every and (wanted := every[name].unit) != unit:
                if not (by := units.factor(unit, wanted)):
                    raise BisError(
                        f"'{reference}' holds {name} in {unit}, which cannot be converted to {wanted}, the unit that "
                        f"{name} has been given since. Load it again, with the values in {wanted} or without them."
                    )
                frame = table.frame.assign(**{name: units.convert(table.frame[name].to_numpy(float), by)})
                table = replace(table, frame=frame, units=table.units | {name: wanted})
        return table


@dataclass(frozen=True)
class HeldModel:
    """The run that fitted a model: the database as it saw it, and its version, metrics and products."""

    inputs: Inputs
    version: int
    metrics: Mapping[str, float | None]
    products: Mapping[str, Version]

    @classmethod
    def of(cls, database: Database, run_id: int | None) -> "HeldModel | None":
        """The model of a run, or None for no run."""
        if run_id is None:
            return None
        version, made = (
            job_records.run_by_id(database, run_id).version,
            product_versions.products_of_run(database, run_id),
        )
        return cls(inputs_of_run(database, run_id), version, job_records.metrics_of(database, run_id), made)


def inputs_of_run(database: Database, run_id: int) -> Inputs:
    """The database as a finished run saw it."""
    run, reads = job_records.run_by_id(database, run_id), job_records.reads_of(database, run_id)
    pinned = {read.request["product"]: read.version_id for read in reads if read.version_id}
    return Inputs(database, run.revision, run.job, pinned, HeldModel.of(database, run.model_run))
