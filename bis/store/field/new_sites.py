"""The data of sites that are all new. There is nothing to compare it with, so it is copied straight to its tables."""

import numpy as np
import pandas as pd
from psycopg import sql

from bis.formats.sheets.field_data import FieldData
from bis.stats.arrays import parallel_map
from bis.store.bulk import copy_in, copy_out
from bis.store.database import Database

_VISIT = ["site_id", "observed_on"]
_DEFAULTS = {"kind": "exact", "replicate": 1, "date_precision": "day"}
_MOST_OBSERVATIONS = 200_000
"""In one statement. Its rows are held in memory, here and for the server's checks."""


def copy_data(database: Database, data: FieldData, revision: int) -> None:
    """Store the rows without faults, for the sites in the temporary table `known`, in the order of their indexes."""
    known = copy_out(database, "SELECT site, site_id FROM known", None, {"site": "int32", "site_id": "int32"})
    site_ids, kept = np.zeros(data.ledger.site.max() + 1, np.int32), data.ledger.kept()
    site_ids[known.site] = known.site_id

    def placed(frame: pd.DataFrame) -> pd.DataFrame:
        rows = frame if kept.all() else frame[kept[frame.row]]
        return rows.drop(columns=["site", "row"]).assign(site_id=site_ids[rows.site]).query("site_id > 0")

    def store(table: str, rows: pd.DataFrame, order: list[str]) -> None:
        if len(rows):
            rows = rows.dropna(axis="columns", how="all")
            rows = rows.sort_values([name for name in order if name in rows], kind="stable")
            copy_in(database, sql.Identifier("bis", table), rows.assign(revision=revision))

    if len(data.profiles):
        store("profile", placed(data.profiles), _VISIT)
    if len(data.horizons):
        query = "SELECT id, site_id, observed_on FROM bis.profile WHERE site_id IN (SELECT site_id FROM known)"
        profiles = copy_out(database, query, None, {"profile_id": "int32", "site_id": "int32", "observed_on": "date32"})
        horizons = placed(data.horizons)
        horizons = horizons.merge(profiles.astype({"observed_on": horizons.observed_on.dtype}), on=_VISIT)
        store("horizon", horizons.drop(columns=[*_VISIT, "date_precision"]), ["profile_id", "top_cm"])
    if len(data.aliquots):
        store("aliquot", placed(data.aliquots), ["site_id", "name"])

    ids = dict(database.rows("SELECT name, id FROM bis.property"))
    steps = sum(map(len, data.observations)) // _MOST_OBSERVATIONS + 1

    def observations(step: int) -> pd.DataFrame:
        frames = (
            _as_stored(placed(each[each.site * steps // len(site_ids) == step]), ids[each.attrs["property"]])
            for each in data.observations
        )
        rows = pd.concat(frames).sort_values(["site_id", "property_id"], kind="stable")
        return rows.drop(columns=[name for name, usual in _DEFAULTS.items() if (rows[name] == usual).all()])

    for rows in parallel_map(observations, range(steps if data.observations else 0)):  # made while the server works
        store("observation", rows, [])


def _as_stored(rows: pd.DataFrame, property_id: int) -> pd.DataFrame:
    """Observations with a kind, a value and limits in place of `low` and `high`, as `bis.kind_of` tells them apart."""
    given = rows.reindex(columns=["low", "high", "class", "replicate"])
    low, high = given.low.to_numpy(float), given.high.to_numpy(float)
    kinds = np.select([given["class"].notna(), low == high, high == np.inf, low == -np.inf], [0, 1, 2, 3], 4)
    return rows.drop(columns=["low", "high"], errors="ignore").assign(
        property_id=property_id,
        replicate=given.replicate.fillna(1).to_numpy(int),
        kind=pd.Categorical.from_codes(kinds, ["class", "exact", "above", "below", "interval"]),
        value=np.where(low == high, low, np.nan),
        lower=np.where((low < high) & np.isfinite(low), low, np.nan),
        upper=np.where((low < high) & np.isfinite(high), high, np.nan),
    )
