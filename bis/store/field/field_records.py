"""Reading field data back, and the small tables that go with it: strata, soil codes, overrides and column mappings."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from psycopg.types.json import Jsonb

from bis.errors import BisError, listing, unknown
from bis.formats.sheets.exported import ANALYSIS
from bis.formats.sheets.mapping import LABEL_PREFIX
from bis.messages import AddOption, Option
from bis.stats.arrays import Floats
from bis.store.bulk import copy_out
from bis.store.database import Database
from bis.store.revisions import EVERY_SITE, Revision, revising

_SITE = {"survey": "string", "site": "string", "x": "double", "y": "double"}
_VISIT = {"observed_on": "string", "top_cm": "double", "bottom_cm": "double"}
_DATE = "left(observed_on::text, CASE date_precision WHEN 'year' THEN 4 WHEN 'month' THEN 7 ELSE 10 END)"
_OF_SURVEY = "%(survey)s::text IS NULL OR survey = %(survey)s"
_CHOSEN_SITES = f"""
    SELECT *
    FROM (SELECT s.*, v.name AS survey, s.name AS site, ST_X(geom) AS x, ST_Y(geom) AS y
          FROM bis.site_at(%(as_of)s) s
          JOIN bis.survey_at(%(as_of)s) v ON v.id = s.survey_id) named
    WHERE ({_OF_SURVEY}) AND (%(sites)s::integer[] IS NULL OR id IN (SELECT unnest(%(sites)s::integer[])))"""
_AMONG = "%(ids)s::bigint[] IS NULL OR {}.id IN (SELECT unnest(%(ids)s::bigint[]))"
_SITES = f"""
    SELECT s.id, survey, site, x, y, accuracy_m, stratum, primary_unit, outcome,
           (SELECT coalesce(jsonb_object_agg(key, value), '{{}}') FROM jsonb_each_text(labels))
    FROM ({_CHOSEN_SITES}) s
    WHERE {_AMONG.format("s")}
    ORDER BY s.id"""
_HORIZONS = f"""
    SELECT h.id, survey, site, x, y, {_DATE}, top_cm, bottom_cm,
           designation, texture, peat_type, is_peat::text, soil_code, parts
    FROM ({_CHOSEN_SITES}) s
    JOIN bis.profile_at(%(as_of)s) p ON p.site_id = s.id
    JOIN bis.horizon_at(%(as_of)s) h ON h.profile_id = p.id
    ORDER BY survey, site, observed_on, top_cm"""
_OBSERVATIONS = f"""
    SELECT o.id, survey, site, x, y, {_DATE}, top_cm, bottom_cm,
           p.name, coalesce(class, bis.shown(value, lower, upper)), nullif(p.unit, ''), sd, lab_method, replicate,
           a.name, lab, bis.shown_date(analysed_on, 'day'), lab_batch
    FROM ({_CHOSEN_SITES}) s
    JOIN bis.observation_at(%(as_of)s) o ON o.site_id = s.id
    JOIN bis.property_at(%(as_of)s) p ON p.id = o.property_id
    LEFT JOIN (SELECT id, name FROM bis.aliquot_at(%(as_of)s)) a ON a.id = o.aliquot_id
    WHERE {_AMONG.format("o")}
    ORDER BY survey, site, observed_on, top_cm, p.name, lab_method, replicate"""
_DESIGN = dict.fromkeys(("stratum", "primary_unit", "outcome", "labels"), "string")
_DESCRIPTION = dict.fromkeys(("designation", "texture", "peat_type", "is_peat", "soil_code", "parts"), "string")
_RESULT = dict.fromkeys(("property", "value", "unit"), "string") | {"sd": "double", "lab_method": "string"}
_EXPORTS = {
    "sites": (_SITES, _SITE | {"accuracy_m": "double"} | _DESIGN),
    "horizons": (_HORIZONS, _SITE | _VISIT | _DESCRIPTION),
    "observations": (
        _OBSERVATIONS,
        _SITE | _VISIT | _RESULT | {"replicate": "int32"} | dict.fromkeys(ANALYSIS, "string"),
    ),
}
FIELD_TABLES = tuple(_EXPORTS)
_FEWEST_FOR_A_MEDIAN = 5


class _Position(NamedTuple):
    x: float
    y: float


class _Design(NamedTuple):
    survey_id: int
    is_probability_sample: bool | None
    plan_id: int | None


class _Stratum(NamedTuple):
    name: str
    area_ha: float
    group_name: str | None


def check_surveys(database: Database, names: Sequence[str], as_of: int | None = None) -> None:
    """Refuse a name that is not that of a survey, now or at revision `as_of`."""
    known = database.column("SELECT name FROM bis.survey_at(%s) ORDER BY name", [as_of])
    for name in names:
        if name not in known:
            query = """
                SELECT v.name
                FROM bis.survey_history was
                JOIN bis.survey_at(%s) v USING (id)
                WHERE was.name = %s
                ORDER BY retired_in DESC"""
            if renamed := database.value(query, [as_of, name]):
                raise BisError(f"The survey '{name}' was renamed to '{renamed}'.", "Use that name.")
            raise unknown("survey", name, known)


def field_table(database: Database, name: str, survey: str | None) -> pd.DataFrame:
    """The sites, horizons or observations of one survey or of all, under column names that a load recognises."""
    return stored_rows(database, name, survey).reset_index(drop=True)


def stored_rows(
    database: Database,
    name: str,
    survey: str | None = None,
    ids: list[int] | None = None,
    site_ids: list[int] | None = None,
    as_of: int | None = None,
) -> pd.DataFrame:
    """Like `field_table`, with the ids of the stored rows as its index. `ids` chooses sites or observations."""
    check_surveys(database, [survey] if survey else [])
    query, columns = _EXPORTS[name]
    chosen = {"survey": survey, "ids": ids, "sites": site_ids, "as_of": as_of}
    frame = copy_out(database, query, chosen, {"id": "int64"} | columns).set_index("id")
    if "labels" not in frame:
        return frame
    labels = pd.DataFrame([json.loads(text) for text in frame.pop("labels")], frame.index, dtype="str")
    return pd.concat([frame, labels.sort_index(axis=1).add_prefix(LABEL_PREFIX)], axis=1)


def site_values(database: Database, name: str, depth: Sequence[float] | None, survey: str | None) -> pd.DataFrame:
    """A property's values as jobs read them, at every visit. A row that is `left_out` says why, and has no value."""
    check_surveys(database, [survey] if survey else [])
    query = f"""
        SELECT survey, site, x, y, {_DATE}, top_cm, bottom_cm, p.name,
               CASE WHEN left_out IS NULL
                    THEN concat(bis.shown(CASE WHEN low = high THEN low END, bis.finite(low), bis.finite(high)), class)
               END,
               nullif(p.unit, ''), sd, coverage, origin, left_out
        FROM bis.read_results(%s) v
        JOIN bis.property p ON p.name = %s
        ORDER BY survey, site, observed_on, top_cm, bottom_cm, low, high, class"""
    request = {"property": name, "depth": depth} | ({"surveys": [survey]} if survey else {})
    result = dict.fromkeys(("property", "value", "unit"), "string") | dict.fromkeys(("sd", "coverage"), "double")
    columns = _SITE | _VISIT | result | dict.fromkeys(("origin", "left_out"), "string")
    return copy_out(database, query, [Jsonb(request), name], columns)


def some_positions(database: Database, survey: str) -> Floats:
    """Up to 2,000 of a survey's stored positions (n, 2)."""
    query = """
        SELECT ST_X(geom) AS x, ST_Y(geom) AS y
        FROM bis.site
        WHERE survey_id = %s
        ORDER BY hashint4(id)
        LIMIT 2000"""
    survey_id = database.value("SELECT id FROM bis.survey WHERE name = %s", [survey])
    return np.array(database.rows_as(_Position, query, [survey_id]), float).reshape(-1, 2)


def stored_median(database: Database, name: str) -> float | None:
    """The median of up to 5,000 positive values at the latest sites, if there are at least five."""
    query = """
        SELECT percentile_cont(0.5) WITHIN GROUP (ORDER BY value)
        FROM (SELECT value
              FROM bis.observation
              WHERE property_id = %(id)s AND value > 0 AND site_id = ANY (ARRAY(
                  SELECT unnest(site_ids)  -- to look for a rare property in the observations would read them all
                  FROM (SELECT site_ids FROM bis.change WHERE property_id = %(id)s ORDER BY id DESC) latest
                  LIMIT 2000))
              LIMIT 5000) s
        HAVING count(*) >= %(fewest)s"""
    property_id = database.value("SELECT bis.property_id(%s)", [name])
    median: float | None = database.value(query, {"id": property_id, "fewest": _FEWEST_FOR_A_MEDIAN})
    return median


def _refuse_changes(changed: list[str], what: str) -> None:
    if changed:
        remedy = AddOption("replace", True) + " to overrule what is stored."
        raise BisError(f"This differs from the stored {what}: {listing(changed)}.", remedy)


def _is_same_stratum(stored: _Stratum, loaded: _Stratum | None) -> bool:
    if loaded is None or loaded.group_name != stored.group_name:
        return False
    return bool(np.isclose(loaded.area_ha, stored.area_ha, rtol=1e-14))  # the digits that a spreadsheet keeps


def store_strata(
    database: Database, survey: str, strata: pd.DataFrame, probability: bool, plan_id: int | None, replace: bool
) -> None:
    """Store `strata` (stratum, area_ha, group) as the survey's whole design. The survey is created if it is new."""
    add_if_new = """
        INSERT INTO bis.survey (name)
        SELECT %s::text
        EXCEPT SELECT name FROM bis.survey"""
    database.execute(add_if_new, [survey])
    query = "SELECT id AS survey_id, is_probability_sample, plan_id FROM bis.survey WHERE name = %s"
    (design,) = database.rows_as(_Design, query, [survey])
    query = "SELECT name, area_ha, group_name FROM bis.stratum WHERE survey_id = %s"
    stored = database.rows_as(_Stratum, query, [design.survey_id])
    loaded = {
        name: _Stratum(name, area_ha, None if pd.isna(group) else group)
        for name, area_ha, group in zip(strata.stratum, strata.area_ha, strata.group, strict=True)
    }
    changed = [stratum.name for stratum in stored if not _is_same_stratum(stratum, loaded.get(stratum.name))]
    if not replace:
        _refuse_changes(changed, "strata")
        if design.is_probability_sample is not None and design != _Design(design.survey_id, probability, plan_id):
            _refuse_changes([survey], "design of the survey")
    database.execute("DELETE FROM bis.stratum WHERE survey_id = %s AND name = ANY (%s)", [design.survey_id, changed])
    kept = {stratum.name for stratum in stored} - set(changed)
    added = [stratum for stratum in loaded.values() if stratum.name not in kept]
    insert = """
        INSERT INTO bis.stratum (survey_id, name, area_ha, group_name)
        SELECT %s, * FROM unnest(%s::text[], %s::float8[], %s::text[])"""
    columns = [[getattr(stratum, column) for stratum in added] for column in _Stratum._fields]
    database.execute(insert, [design.survey_id, *columns])
    update = """
        UPDATE bis.survey
        SET is_probability_sample = %s, plan_id = %s
        WHERE id = %s"""
    database.execute(update, [probability, plan_id, design.survey_id])


def unmatched_strata(database: Database, survey: str) -> list[str]:
    """The strata that a survey's sites belong to but that are missing from its design."""
    query = """
        SELECT DISTINCT stratum
        FROM bis.read_design(%s)
        WHERE area_ha IS NULL AND stratum IS NOT NULL
        ORDER BY stratum"""
    return database.column(query, [Jsonb({"surveys": [survey]})])


def store_codes(database: Database, codes: pd.DataFrame, replace: bool) -> None:
    """Store the range of a property that each soil code implies. `codes` has code, property, low and high."""
    loaded = """
        SELECT code, bis.property_id(property) AS property_id, bis.finite(low) AS lower, bis.finite(high) AS upper
        FROM unnest(%s::text[], %s::text[], %s::float8[], %s::float8[]) AS loaded (code, property, low, high)"""
    delete = f"""
        DELETE FROM bis.code_interval t
        USING ({loaded}) s
        WHERE (t.code, t.property_id) = (s.code, s.property_id)
          AND (t.lower, t.upper) IS DISTINCT FROM (s.lower, s.upper)
        RETURNING t.code"""
    insert = f"""
        INSERT INTO bis.code_interval (code, property_id, lower, upper)
        SELECT * FROM ({loaded}) s
        WHERE NOT EXISTS (SELECT FROM bis.code_interval t WHERE (t.code, t.property_id) = (s.code, s.property_id))"""
    values = [codes[column].tolist() for column in ("code", "property", "low", "high")]
    changed = database.column(delete, values)
    if not replace:
        _refuse_changes(changed, "soil codes")
    database.execute(insert, values)


def set_override(database: Database, job: str, polygon: str, code: str | None, reason: str) -> Revision:
    """Override the code of a polygon of a job's latest map. It is kept as a point, since polygons change."""
    shape = database.value("SELECT geom FROM report.product_rows(%s) WHERE data->>'id' = %s", [f"{job}/map", polygon])
    if shape is None:
        raise BisError(f"{job}/map has no polygon '{polygon}'.", "report.map_polygon lists them.")
    with revising(database, f"Set the code of polygon {polygon} of {job}/map") as revision:
        delete = "DELETE FROM bis.map_override WHERE job = %s AND ST_Intersects(geom, %s::geometry)"
        database.execute(delete, [job, shape])
        if code:
            insert = """
                INSERT INTO bis.map_override (job, geom, code, reason)
                VALUES (%s, ST_PointOnSurface(%s::geometry), %s, %s)"""
            database.execute(insert, [job, shape, code, reason])
    return revision


def save_mapping(database: Database, name: str, options: dict[str, object]) -> None:
    """Keep a load's options under a name, in place of any that were saved under it before."""
    upsert = """
        INSERT INTO bis.column_mapping
        VALUES (%s, %s)
        ON CONFLICT (name) DO UPDATE SET options = excluded.options"""
    database.execute(upsert, [name, Jsonb(options)])


def saved_mapping(database: Database, name: str) -> dict[str, Any]:
    """The options that `save_mapping` kept under this name. An unknown name is refused."""
    options = database.value("SELECT options FROM bis.column_mapping WHERE name = %s", [name])
    if options is None:
        known = database.column("SELECT name FROM bis.column_mapping ORDER BY name")
        raise unknown("saved mapping", name, known, "A load saves one with " + Option("save_mapping", "NAME") + ".")
    return {option: tuple(value) if isinstance(value, list) else value for option, value in options.items()}


def survey_of_site(database: Database, site: str, survey: str | None) -> str:
    """The survey that has a site of this name, or else that once had one. If several do, `survey` must choose one."""
    query = f"""
        SELECT DISTINCT survey
        FROM {{}} sites
        WHERE site = %(site)s AND ({_OF_SURVEY})
        ORDER BY survey"""
    asked = {"site": site, "survey": survey}
    surveys = database.column(query.format("report.site"), asked)
    if not surveys:
        surveys = database.column(query.format(f"({EVERY_SITE})"), asked)
    if not surveys:
        where = f" in {survey}" if survey else ""
        raise BisError(f"There is no site '{site}'{where}.", "report.site lists them.")
    if len(surveys) > 1:
        remedy = "Choose one with " + Option("survey") + "."
        raise BisError(f"The surveys {listing(surveys)} all have a site '{site}'.", remedy)
    return str(surveys[0])
