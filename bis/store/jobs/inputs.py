"""How a method reads the database. Each read is recorded, to trace a product and to tell when it is out of date."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd
from psycopg.types.json import Jsonb

from bis.errors import BisError
from bis.formats.tables.columns import known_property
from bis.messages import Note
from bis.soil import units
from bis.soil.properties import Property
from bis.stats.geometry.grid import Grid
from bis.store.bulk import copy_out
from bis.store.database import Database, Query, Rows, Values, refusals
from bis.store.field.field_records import check_surveys
from bis.store.field.property_records import all_properties, sources_of
from bis.store.jobs import run_records
from bis.store.jobs.run_records import Read
from bis.store.products import product_versions
from bis.store.products.product_versions import Version
from bis.store.products.raster_tiles import StoredRaster, stored_grid
from bis.store.products.tabular import Tabular, read_tabular
from bis.store.queries import estimator_call
from bis.store.sql_remedies import JOB_REMEDIES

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


class _Measured(NamedTuple):
    """A property at a site."""

    property: str
    site_id: int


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
    _outcomes: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)
    _years: set[int] = field(default_factory=set, init=False, repr=False)
    _estimated_with_note: set[str] = field(default_factory=set, init=False, repr=False)

    @property
    def srid(self) -> int:
        """The EPSG code of the database's CRS."""
        return self.database.srid

    def years_read(self) -> tuple[int, int] | None:
        """The first and last year of the dated values and of the products' subjects that were read so far."""
        return (min(self._years), max(self._years)) if self._years else None

    def _record(self, read: Read) -> None:
        if not any((earlier.kind, earlier.request) == (read.kind, read.request) for earlier in self.reads):
            self.reads.append(read)

    def _frame(self, query: Query, values: Values) -> pd.DataFrame:
        with refusals(JOB_REMEDIES):
            names, rows = Rows.of(self.database.connection.execute(query, values))
        return pd.DataFrame(rows, columns=names)

    def measured(self, name: str, classes: bool = False) -> Property:
        """A property's definition: its unit and its bounds. One with classes is refused unless `classes` will do."""
        definition = known_property(name, all_properties(self.database, self.revision), classes)
        self._record(Read("property", {"property": name}))
        return definition

    def has_property(self, name: str) -> bool:
        """Whether there is a property of this name. The job is out of date once there is."""
        self._record(Read("property", {"property": name}))
        return name in all_properties(self.database, self.revision)

    def has_classes(self, name: str) -> bool:
        """Whether there is a property of this name that has classes. Asking is not recorded as a read."""
        return bool(self.database.value("SELECT bis.has_classes(%s, %s)", [name, self.revision]))

    def values(self, request: Mapping[str, Any], classes: bool = False) -> tuple[pd.DataFrame, dict[str, int]]:
        """A property's values from `bis.read_values`, sorted by content, and the number left out for each reason.

        If `classes` will do, a property that has them gives a further column `class`.
        """
        self.measured(request["property"], classes)
        asked = _without_none(request)
        rows, left_out = self.once(("values", repr(asked)), lambda: self._values(asked))
        return rows.copy(), left_out

    def _values(self, request: dict[str, Any]) -> tuple[pd.DataFrame, dict[str, int]]:
        check_surveys(self.database, request.get("surveys", []), self.revision)
        if self.has_classes(request["property"]):
            query, class_column = "SELECT * FROM bis.read_results(%s, %s)", {"class": "string"}
        else:
            query, class_column = "SELECT * FROM bis.read_values(%s, %s)", {}
        rows = copy_out(self.database, query, [Jsonb(request), self.revision], _VALUES | class_column)
        left_out = {str(reason): count for reason, count in rows.left_out.value_counts().sort_index().items()}
        rows = rows[rows.left_out.isna()].drop(columns="left_out")
        sites = np.unique(rows.site_id).tolist()
        from_profiles = np.unique(rows.site_id[rows.origin.isin(["horizons", "soil code"])]).tolist()
        revisions = self._revisions(request, sites, from_profiles)
        self._record(Read("values", dict(request), row_count=len(rows), site_ids=sites, revisions=revisions))
        dates = rows.observed_on.dropna()
        if len(dates):
            self._years |= {dates.min().year, dates.max().year}
        order = ["survey", "site", "observed_on", "top_cm", "bottom_cm", "low", "high", "sd", *class_column]
        return rows.drop(columns="site_id").sort_values(order, ignore_index=True), left_out

    def lab_methods(self, request: Mapping[str, Any]) -> pd.DataFrame:
        """The survey, site, observed_on and lab_method of each observation behind some values that have been read.

        A change of one of those methods then makes the job out of date.
        """
        request = _without_none(request)
        for read in self.reads:
            if read.kind == "values" and read.request == request:
                read.request["with_lab_methods"] = True
        columns = {"survey": "string", "site": "string", "observed_on": "date32", "lab_method": "string"}
        query = "SELECT survey, site, observed_on, lab_method FROM bis.lab_methods_behind(%s, %s)"
        return copy_out(self.database, query, [Jsonb(request), self.revision], columns)

    def _revisions(self, request: dict[str, Any], sites: list[int], from_profiles: list[int]) -> list[int]:
        """The revisions that wrote the rows behind these values. Some sites have their value `from_profiles`."""
        top, bottom = request.get("depth", (None, None))
        sources = sources_of(self.database, request["property"], self.revision)
        if top is not None and request.get("depth_method", "mean") != "mean" and not sources:
            # The whole profile shapes a layer that is cut, with its litter only if the range reaches into that.
            top = 0 if top >= 0 else -np.inf
            bottom = np.inf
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
            WHERE p.site_id = ANY (%(from_profiles)b::integer[])
            EXCEPT SELECT NULL
            ORDER BY revision"""
        values = {
            "as_of": self.revision,
            "sites": sites,
            "from_profiles": from_profiles,
            "property": property_id,
            "sources": sources,
            "top": top,
            "bottom": bottom,
            "first": first,
            "last": last,
            "methods": request.get("lab_methods"),
        }
        return self.database.column(query, values)

    def pooling_notes(self) -> list[Note]:
        """A note for each property whose values came from several lab methods, which names and counts the methods.

        A property is left out if it was estimated with a `note`, for that says the same.
        """
        requests_by_property: dict[str, list[Jsonb]] = {}
        for read in self.reads:
            if read.kind == "values" and read.row_count:
                asked = read.request["property"]
                for name in (asked, *sources_of(self.database, asked, self.revision)):
                    requests_by_property.setdefault(name, []).append(Jsonb(read.request | {"property": name}))
        notes = []
        for name, requests in requests_by_property.items():
            if name in self._estimated_with_note:
                continue
            if text := self.database.value("SELECT bis.pooling_note(%s, %s)", [requests, self.revision]):
                notes.append(Note(text))
        return notes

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
        self._record(Read("design", request, row_count=len(rows), site_ids=sites, revisions=revisions))
        return rows.drop(columns="site_id").sort_values(["stratum", "site"], ignore_index=True)

    def sample(self, survey: str, collapse: str | dict[str, str] | None = None) -> tuple[pd.DataFrame, Note | None]:
        """A probability sample's sites with stratum, unit, weight and is_soil, and a note on its fieldwork."""
        self.design(survey)
        options = Jsonb({"survey": survey, "as_of": self.revision} | ({"collapse": collapse} if collapse else {}))
        query = "SELECT site, stratum, unit, weight, domain IS NOT NULL AS is_soil, x, y FROM unnest(bis.sample_of(%s))"
        sites = self._frame(query, [options]).sort_values("site", ignore_index=True)
        on_fieldwork = self.database.value("SELECT bis.fieldwork_note(%s)", [options])
        return sites, Note(on_fieldwork) if on_fieldwork else None

    def estimate(self, function: str, arguments: Mapping[str, Any]) -> pd.DataFrame:
        """Call one of the estimators in `report`, and record the data that it reads. Pass its `note` on to the user."""
        keys = _without_none(arguments)
        first_round = keys["survey"], keys.get("years")
        if function == "change":
            second_round = keys.get("later_survey", keys["survey"]), keys.get("later_years")
        else:
            second_round = keys.get("other_survey"), keys.get("years")
        request = {
            "property": keys.get("property"),
            "min_coverage": keys.get("min_coverage"),
            "depth": [keys["top_cm"], keys["bottom_cm"]] if "top_cm" in keys else None,
            "visits": "latest",
        }
        if request["depth"] and keys["top_cm"] == keys["bottom_cm"]:  # a single depth, as bis.values_request reads it
            request["depth"] = [keys["top_cm"], keys["top_cm"] + 0.001]
        for survey, years in (first_round, second_round):
            if survey:
                self.design(survey, keys.get("by_label"))
                self.values(request | {"surveys": [survey], "years": years}, classes=function == "class_shares")
        pinned_maps = {name: str(self.version(keys[name])) for name in ("by_map", "post_map") if name in keys}
        rows = self._frame(*estimator_call(function, keys | pinned_maps | {"as_of": self.revision}))
        if "note" in rows and len(rows):
            self._estimated_with_note.add(keys["property"])
        return rows

    def making_of(self, reference: str) -> dict[str, Any]:
        """The method and parameters of the run that made a product. For a loaded product it is empty."""
        run_id = self.version(reference).run_id
        return run_records.run_by_id(self.database, run_id).parameters if run_id else {}

    def settled_for(self, reference: str) -> dict[str, Any]:
        """Like `making_of`, with the transform and the depth that this one layer has, and the `suffix` of its name."""
        settled = self._with_model(reference).content.details.get("settled", {})
        return {"suffix": ""} | self.making_of(reference) | settled

    def sister_names(self, reference: str) -> dict[str | None, str]:
        """By statistic, such as 'p05', the names within its job of the layers that go with a raster."""
        return product_versions.sister_names(self.version(reference), self.products_beside(reference))

    def products_beside(self, reference: str) -> dict[str, Version]:
        """All the products of the run that made this one, by their names within the job. They are not read by this."""
        return product_versions.products_of_run(self.database, self.version(reference).run_id or 0)

    def as_read_for(self, reference: str) -> tuple["Inputs", int]:
        """The database as the run that made a product saw it, and the edition that its method then had."""
        run_id = self._with_model(reference).run_id
        assert run_id
        return inputs_of_run(self.database, run_id), run_records.run_by_id(self.database, run_id).method_revision

    def model_of(self, reference: str) -> dict[str, Any]:
        """What the run that made a product recorded of its model."""
        return run_records.run_by_id(self.database, self._with_model(reference).run_id or 0).model

    def _with_model(self, reference: str) -> Version:
        """A product of which more is used than its content. Any new run of its job then makes this job out of date."""
        version = self.version(reference)
        for read in self.reads:
            if read.kind == "product" and read.request["product"] == reference:
                read.request["with_model"] = True
        return version

    def once(self, key: Hashable, work: Callable[[], Item]) -> Item:
        """The outcome of some work on the inputs, which is done only the first time that a run asks for it."""
        if key not in self._outcomes:
            self._outcomes[key] = work()
        return cast(Item, self._outcomes[key])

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
        query = "SELECT * FROM bis.values_behind(%s)"
        behind_product = set(self.database.rows_as(_Measured, query, [self.version(reference).id]))
        if not behind_product:
            return 0
        read_by_run = set()
        for read in self.reads:
            if read.kind == "values":
                read_by_run |= {_Measured(read.request["property"], site_id) for site_id in read.site_ids or ()}
        through_tables = """
            SELECT behind.*
            FROM bis.product_version v
            CROSS JOIN bis.values_behind(v.id) behind
            WHERE v.id = ANY (%s) AND v.kind = 'table'"""
        version_ids = [read.version_id for read in self.reads if read.version_id]
        read_by_run |= set(self.database.rows_as(_Measured, through_tables, [version_ids]))
        if of_any_property:
            return len(_sites_of(read_by_run) & _sites_of(behind_product))
        return len(_sites_of(read_by_run & behind_product))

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
        revisions = sorted(set(rows.revision.tolist()))
        self._record(Read("overrides", {"job": self.job}, row_count=len(rows), revisions=revisions))
        return rows.drop(columns="revision")

    def has(self, reference: str) -> bool:
        """Whether there is such a product. Asking is not recorded as a read."""
        if self.pinned:
            return reference in self.pinned
        return product_versions.look_up(self.database, reference) is not None

    def first_mean(self, job: str) -> str | None:
        """The reference to the first layer of means that JOB or JOB@VERSION has, whatever its depth or year."""
        name, at_sign, number = job.partition("@")
        if self.pinned:
            made = {key: product_versions.version_by_id(self.database, pinned) for key, pinned in self.pinned.items()}
        else:
            products = product_versions.products_of_run(self.database, run_records.find_run(self.database, job).run)
            made = {f"{version.name}{at_sign}{number}": version for version in products.values()}
        means = (key for key, version in made.items() if key == f"{name}/mean{version.suffix}{at_sign}{number}")
        return next(means, None)

    def has_read(self, reference: str) -> bool:
        """Whether this run has read the product."""
        return any(read.request.get("product") == reference for read in self.reads)

    def version(self, reference: str) -> Version:
        """The version that NAME or NAME@VERSION means in this run."""
        if reference in self.pinned:
            version = product_versions.version_by_id(self.database, self.pinned[reference])
        else:
            version = product_versions.find(self.database, reference)
        if not self.has_read(reference):
            self.reads.append(Read("product", {"product": reference}, version.id))
        self._years.update(version.content.subject.years or ())
        return version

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
        properties = all_properties(self.database, self.revision)
        for name, stored_unit in table.units.items():
            if name not in properties or properties[name].unit == stored_unit:
                continue
            unit = properties[name].unit
            factor = units.factor(stored_unit, unit)
            if not factor:
                raise BisError(
                    f"'{reference}' holds {name} in {stored_unit}, which cannot be converted to {unit}, the unit that "
                    f"{name} has been given since.",
                    f"Load it again, with the values in {unit} or without them.",
                )
            frame = table.frame.assign(**{name: units.convert(table.frame[name].to_numpy(float), factor)})
            table = replace(table, frame=frame, units=table.units | {name: unit})
        return table


def _without_none(request: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in request.items() if value is not None}


def _sites_of(measurements: set[_Measured]) -> set[int]:
    return {measured.site_id for measured in measurements}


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
        return cls(
            inputs=inputs_of_run(database, run_id),
            version=run_records.run_by_id(database, run_id).version,
            metrics=run_records.metrics_of(database, run_id),
            products=product_versions.products_of_run(database, run_id),
        )


def inputs_of_run(database: Database, run_id: int) -> Inputs:
    """The database as a finished run saw it."""
    run = run_records.run_by_id(database, run_id)
    reads = run_records.reads_of(database, run_id)
    pinned = {read.request["product"]: read.version_id for read in reads if read.version_id}
    return Inputs(database, run.revision, run.job, pinned, HeldModel.of(database, run.model_run))
