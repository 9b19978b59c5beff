"""Where, when and how deep the observations behind a product were made."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from psycopg.types.json import Jsonb

from bis.errors import listing
from bis.soil.depth_ranges import shown_depth
from bis.stats.arrays import Floats
from bis.store.bulk import copy_out
from bis.store.database import Database
from bis.store.jobs import run_records
from bis.store.products.product_versions import Version, products_of_run, version_by_id

_MOST_KEPT = 64
_MOST_DEPTHS_NAMED = 4
_SITE = ["survey", "site"]
_PLACED = dict.fromkeys(_SITE, "string") | dict.fromkeys(("x", "y", "year"), "double")
_OBSERVED = """
    SELECT DISTINCT r.survey, r.site, r.x, r.y, extract(year FROM r.observed_on),
           request->>'property', r.top_cm, r.bottom_cm
    FROM bis.run_input i
    JOIN bis.run ON run.id = i.run_id
    CROSS JOIN bis.read_results(request, run.revision) r
    WHERE run.id = %(run)s AND i.kind = 'values' AND r.left_out IS NULL
      AND coalesce(request->'depth' = %(depth)s::jsonb, true)"""
_LISTED = """
    SELECT data->>'survey', data->>'site', ST_X(geom), ST_Y(geom), left(data->>'observed_on', 4)
    FROM bis.product_row
    WHERE version_id = %s AND part = 'rows'"""
_Layers = set[tuple[float, float]]
_Traced = dict[int, tuple[pd.DataFrame, _Layers]]


@dataclass(frozen=True)
class Sampled:
    """The sites that a product's own job used or, if it read none, those of the jobs before it.

    `depth` and `years` are in words. The depth is None for what has none, such as the thickness of peat.
    `year_span` has the first and the last year, and `top_cm` the least top of the depth ranges.
    """

    sites: int
    surveys: list[str]
    xy: Floats
    depth: str | None
    years: str | None
    undated: int
    year_span: tuple[int, int] | None
    top_cm: float | None


_known: dict[Any, Sampled] = {}


def sampled(database: Database, version: Version) -> Sampled:
    """What lies behind a version. That never changes, so the latest answers are kept."""
    depth = version.content.details.get("settled", {}).get("depth")
    # The rasters of one run and depth rest on the same sites, while each table lists its own.
    table_name = None if version.content.kind == "raster" else version.name
    key = version.run_id, version.created_at, str(depth), table_name
    places = _known.get(key)
    if places is None:
        places = _known[key] = _read(database, version)
        for old_key in list(_known)[:-_MOST_KEPT]:
            _known.pop(old_key, None)
    return places


def _read(database: Database, version: Version) -> Sampled:
    visits, layers = _behind(database, version, {})
    years = visits.year.dropna()
    year_span = (int(years.min()), int(years.max())) if len(years) else None
    sites = visits.sort_values("year").drop_duplicates(_SITE)
    return Sampled(
        sites=len(sites),
        surveys=sorted(set(sites.survey)),
        xy=sites[["x", "y"]].to_numpy(float),
        depth=_depths_in_words(layers) if layers else None,
        years=_years_in_words(*year_span) if year_span else None,
        undated=int(sites.year.isna().sum()),
        year_span=year_span,
        top_cm=min((top for top, _ in layers), default=None),
    )


def _depths_in_words(layers: _Layers) -> str:
    if len(layers) > _MOST_DEPTHS_NAMED:
        return f"various depths from {min(top for top, _ in layers):g} cm down"
    return listing(shown_depth(top, None if np.isinf(bottom) else bottom) for top, bottom in sorted(layers))


def _years_in_words(first: int, last: int) -> str:
    return str(first) if first == last else f"{first} to {last}"


def _behind(database: Database, version: Version, traced: _Traced) -> tuple[pd.DataFrame, _Layers]:
    """The visits to sites that a product rests on, and the depth ranges that it is of. Each product is traced once."""
    if version.id not in traced:
        traced[version.id] = _trace(database, version, traced)
    return traced[version.id]


def _trace(database: Database, version: Version, traced: _Traced) -> tuple[pd.DataFrame, _Layers]:
    if not version.run_id:
        return pd.DataFrame(columns=list(_PLACED)).astype(_PLACED), set()
    keys = run_records.run_by_id(database, version.run_id).parameters
    reads = run_records.reads_of(database, version.run_id)
    depth = version.content.details.get("settled", {}).get("depth") or keys.get("depth")
    inputs = {read.request["product"]: version_by_id(database, read.version_id) for read in reads if read.version_id}
    if keys.get("points") in inputs:
        visits, layers = _behind(database, inputs[keys["points"]], traced)
        visits = _chosen(visits, keys)
    elif any(read.kind in ("values", "design") for read in reads) or not inputs:
        visits, layers = _observed(database, version.run_id, keys.get("property"), depth)
    else:
        behind_inputs = [_behind(database, product, traced) for product in inputs.values()]
        visits = pd.concat(input_visits for input_visits, _ in behind_inputs).drop_duplicates()
        layers = {layer for _, input_layers in behind_inputs for layer in input_layers}
    if keys.get("soil_mass"):  # that mass reaches another depth in each core
        layers = set()
    elif depth:
        layers = {tuple(depth)}
    return _kept(database, version, keys, visits), layers


def _observed(
    database: Database, run_id: int, property: str | None, depth: list[float] | None
) -> tuple[pd.DataFrame, _Layers]:
    """The visits and depth ranges of the values that a run read. If it read its own `property`, only those of that."""
    columns = _PLACED | {"property": "string", "top_cm": "double", "bottom_cm": "double"}
    visits = copy_out(database, _OBSERVED, {"run": run_id, "depth": depth and Jsonb(depth)}, columns)
    if (visits.property == property).any():
        visits = visits[visits.property == property]
    depths = visits[["top_cm", "bottom_cm"]].dropna(subset="top_cm").drop_duplicates().fillna(np.inf)
    return visits, set(depths.itertuples(index=False, name=None))


def _chosen(visits: pd.DataFrame, keys: dict[str, Any]) -> pd.DataFrame:
    """The rows of another job's table that a job's keys select."""
    if keys.get("surveys"):
        visits = visits[visits.survey.isin(keys["surveys"])]
    elif keys.get("survey"):
        visits = visits[visits.survey == keys["survey"]]
    if keys.get("years"):
        visits = visits[visits.year.between(*keys["years"])]
    if keys.get("visits", "latest") != "latest":
        return visits
    return visits.sort_values("year", ascending=False).drop_duplicates(_SITE)


def _kept(database: Database, version: Version, keys: dict[str, Any], visits: pd.DataFrame) -> pd.DataFrame:
    """Without what the job left out: a table lists its own sites, and a map's are those of its cross-validation."""
    table: Version | None = version
    if version.content.kind == "raster":
        cross_validation = products_of_run(database, version.run_id or 0).get(f"cross_validation{version.suffix}")
        table = None if keys.get("hold_model") else cross_validation
    if table is None or table.is_pruned or table.content.details.get("has_shapes"):
        return visits
    columns = {name for name, _ in table.content.details["columns"]["rows"]}
    if not columns.issuperset(_SITE):
        return visits
    listed = copy_out(database, _LISTED, [table.id], _PLACED)
    if columns >= {"x", "y", "observed_on"} and "later_years" not in keys:  # a change lists only its later visits
        return listed
    return visits.merge(listed[_SITE].drop_duplicates())


def maps_of_the_same(database: Database, version: Version) -> list[int]:
    """The ids of the latest maps of the same property, at any depth and by any job: the 40 newest."""
    query = """
        SELECT v.id
        FROM bis.latest_version v
        JOIN bis.run ON run.id = v.run_id
        JOIN bis.run asked ON asked.id = %(run)s
        WHERE v.kind = 'raster' AND v.pruned_at IS NULL
          AND (run.job_id = asked.job_id OR run.parameters->>'property' = asked.parameters->>'property')
          AND split_part(v.name, '/', 2) = concat(%(layer)s::text, v.details->'settled'->>'suffix')
        ORDER BY v.id DESC
        LIMIT 40"""
    return database.column(query, {"run": version.run_id, "layer": version.layer})
