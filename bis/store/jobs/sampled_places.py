"""Where, when and how deep the observations behind a product were made."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from psycopg.types.json import Jsonb

from bis.errors import listing
from bis.stats.arrays import Floats
from bis.store.bulk import copy_out
from bis.store.corrections.effects import shown_depth
from bis.store.database import Database
from bis.store.jobs import job_records
from bis.store.products.product_versions import Version, products_of_run, version_by_id

_MOST_KEPT = 64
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
    """

    sites: int
    surveys: list[str]
    xy: Floats
    depth: str | None
    years: str | None
    undated: int


_known: dict[Any, Sampled] = {}


def sampled(database: Database, version: Version) -> Sampled:
    """What lies behind a version. That never changes, so the latest answers are kept."""
    depth = version.content.details.get("settled", {}).get("depth")
    key = version.run_id, version.created_at, str(depth), version.content.kind == "raster" or version.name
    if (found := _known.get(key)) is None:
        found = _known[key] = _read(database, version)
        for old in list(_known)[:-_MOST_KEPT]:
            _known.pop(old, None)
    return found


def _read(database: Database, version: Version) -> Sampled:
    rows, layers = _behind(database, version, {})
    words = [shown_depth(top, None if np.isinf(bottom) else bottom) for top, bottom in sorted(layers)]
    years = dict.fromkeys(f"{each:.0f}" for each in (rows.year.min(), rows.year.max()) if not np.isnan(each))
    sites = rows.sort_values("year").drop_duplicates(_SITE)
    return Sampled(
        len(sites),
        sorted(set(sites.survey)),
        sites[["x", "y"]].to_numpy(float),
        (listing(words, 4) if len(words) < 5 else f"various depths from {words[0].split()[0]} cm down") or None,
        " to ".join(years) or None,
        int(sites.year.isna().sum()),
    )


def _behind(database: Database, version: Version, traced: _Traced) -> tuple[pd.DataFrame, _Layers]:
    """The visits to sites that a product rests on, and the depth ranges that it is of. Each product is traced once."""
    if version.id not in traced:
        traced[version.id] = _trace(database, version, traced)
    return traced[version.id]


def _trace(database: Database, version: Version, traced: _Traced) -> tuple[pd.DataFrame, _Layers]:
    if not version.run_id:
        return pd.DataFrame(columns=list(_PLACED)).astype(_PLACED), set()
    keys, reads = (
        job_records.run_by_id(database, version.run_id).parameters,
        job_records.reads_of(database, version.run_id),
    )
    depth = version.content.details.get("settled", {}).get("depth") or keys.get("depth")
    inputs = {each.request["product"]: version_by_id(database, each.version_id) for each in reads if each.version_id}
    if keys.get("points") in inputs:
        rows, layers = _behind(database, inputs[keys["points"]], traced)
        rows = _chosen(rows, keys)
    elif any(each.kind in ("values", "design") for each in reads) or not inputs:
        columns = _PLACED | {"property": "string", "top_cm": "double", "bottom_cm": "double"}
        rows = copy_out(database, _OBSERVED, {"run": version.run_id, "depth": depth and Jsonb(depth)}, columns)
        if (rows.property == keys.get("property")).any():
            rows = rows[rows.property == keys["property"]]
        spans = rows[["top_cm", "bottom_cm"]].dropna(subset="top_cm").drop_duplicates().fillna(np.inf)
        layers = set(spans.itertuples(index=False, name=None))
    else:
        earlier = [_behind(database, each, traced) for each in inputs.values()]
        rows = pd.concat(visits for visits, _ in earlier).drop_duplicates()
        layers = set().union(*(spans for _, spans in earlier))
    if keys.get("soil_mass"):  # that mass reaches another depth in each core
        depth, layers = None, set()
    return _kept(database, version, keys, rows), {tuple(depth)} if depth else layers


def _chosen(rows: pd.DataFrame, keys: dict[str, Any]) -> pd.DataFrame:
    """The rows of another job's table that a job's keys select."""
    if surveys := keys.get("surveys") or (keys.get("survey") and [keys["survey"]]):
        rows = rows[rows.survey.isin(surveys)]
    if keys.get("years"):
        rows = rows[rows.year.between(*keys["years"])]
    return rows if keys.get("visits") == "all" else rows.sort_values("year", ascending=False).drop_duplicates(_SITE)


def _kept(database: Database, version: Version, keys: dict[str, Any], rows: pd.DataFrame) -> pd.DataFrame:
    """Without what the job left out: a table lists its own sites, and a map's are those of its cross-validation."""
    table: Version | None = version
    if version.content.kind == "raster":
        checked = products_of_run(database, version.run_id or 0).get(f"cross_validation{version.suffix}")
        table = None if keys.get("hold_model") else checked
    names = dict(table.content.details["columns"]["rows"]).keys() if table else set()
    if not table or table.is_pruned or not names >= set(_SITE) or table.content.details.get("has_shapes"):
        return rows
    listed = copy_out(database, _LISTED, [table.id], _PLACED)
    if names >= {"x", "y", "observed_on"} and "later_years" not in keys:  # a change lists only its later visits
        return listed
    return rows.merge(listed[_SITE].drop_duplicates())


def maps_of_the_same(database: Database, version: Version) -> list[int]:
    """The ids of the latest maps of the same property, at any depth and by any job: the 40 newest."""
    query = """
        SELECT v.id
        FROM bis.latest_version v
        JOIN bis.run ON run.id = v.run_id
        JOIN bis.run own ON own.id = %(run)s
        WHERE v.kind = 'raster' AND v.pruned_at IS NULL
          AND (run.job_id = own.job_id OR run.parameters->>'property' = own.parameters->>'property')
          AND split_part(v.name, '/', 2) = concat(%(layer)s::text, v.details->'settled'->>'suffix')
        ORDER BY v.id DESC
        LIMIT 40"""
    return database.column(query, {"run": version.run_id, "layer": version.layer})
