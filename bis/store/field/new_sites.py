"""The data of sites that are all new. There is nothing to compare it with, so it is copied straight to its tables."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from psycopg import sql

from bis.stats.arrays import parallel_map
from bis.store.bulk import copy_in, copy_out
from bis.store.field.property_records import property_ids
from bis.store.field.staged_rows import StagedRows

_VISIT = ["site_id", "observed_on"]
_DEFAULTS = {"kind": "exact", "replicate": 1, "date_precision": "day"}
_MOST_OBSERVATIONS = 200_000
"""In one statement. Its rows are held in memory, here and for the server's checks."""


def copy_data(staged: StagedRows) -> None:
    """Store the rows without faults, for the sites in the temporary table `known`, in the order of their indexes."""
    _Copier(staged).copy_all()


class _Copier:
    def __init__(self, staged: StagedRows) -> None:
        self.database, self.data, self.revision = staged.database, staged.data, staged.revision
        types = {"site": "int32", "site_id": "int32"}
        known = copy_out(self.database, "SELECT site, site_id FROM known", None, types)
        self.site_ids = np.zeros(self.data.ledger.site.max() + 1, np.int32)  # 0 for a site that was left out
        self.site_ids[known.site] = known.site_id
        self.is_kept = self.data.ledger.kept()

    def copy_all(self) -> None:
        if len(self.data.profiles):
            self._copy("profile", self._with_site_ids(self.data.profiles), _VISIT)
        if len(self.data.horizons):
            self._copy_horizons()
        if len(self.data.aliquots):
            self._copy("aliquot", self._with_site_ids(self.data.aliquots), ["site_id", "name"])
        if self.data.observations:
            self._copy_observations()

    def _with_site_ids(self, frame: pd.DataFrame) -> pd.DataFrame:
        rows = frame if self.is_kept.all() else frame[self.is_kept[frame.row]]
        return rows.drop(columns=["site", "row"]).assign(site_id=self.site_ids[rows.site]).query("site_id > 0")

    def _copy(self, table: str, rows: pd.DataFrame, order: list[str]) -> None:
        if len(rows):
            rows = rows.dropna(axis="columns", how="all")
            rows = rows.sort_values([column for column in order if column in rows], kind="stable")
            copy_in(self.database, sql.Identifier("bis", table), rows.assign(revision=self.revision))

    def _copy_horizons(self) -> None:
        query = "SELECT id, site_id, observed_on FROM bis.profile WHERE site_id IN (SELECT site_id FROM known)"
        types = {"profile_id": "int32", "site_id": "int32", "observed_on": "date32"}
        profiles = copy_out(self.database, query, None, types)
        horizons = self._with_site_ids(self.data.horizons)
        horizons = horizons.merge(profiles.astype({"observed_on": horizons.observed_on.dtype}), on=_VISIT)
        self._copy("horizon", horizons.drop(columns=[*_VISIT, "date_precision"]), ["profile_id", "top_cm"])

    def _aliquot_finder(self) -> Callable[[pd.Series, pd.Series], pd.Series]:
        """A function that gives the ids of the new aliquots with some sites' ids and numbers."""
        query = "SELECT id, site_id, name FROM bis.aliquot WHERE site_id IN (SELECT site_id FROM known)"
        aliquots = copy_out(self.database, query, None, {"id": "int32", "site_id": "int32", "name": "string"})
        aliquots = aliquots.astype({"id": "Int32"})

        def ids_of(site_ids: pd.Series, numbers: pd.Series) -> pd.Series:
            of_sites = aliquots[aliquots.site_id.between(site_ids.min(), site_ids.max())]
            return pd.DataFrame({"site_id": site_ids, "name": numbers.astype("str")}).merge(of_sites, "left")["id"]

        return ids_of

    def _copy_observations(self) -> None:
        id_by_property = property_ids(self.database)
        ids_of_aliquots = self._aliquot_finder()
        batch_count = sum(map(len, self.data.observations)) // _MOST_OBSERVATIONS + 1

        def rows_of_batch(batch: int) -> pd.DataFrame:
            frames = []
            for observations in self.data.observations:
                is_in_batch = observations.site * batch_count // len(self.site_ids) == batch
                property_id = id_by_property[observations.attrs["property"]]
                frames.append(_as_stored(self._with_site_ids(observations[is_in_batch]), property_id))
            rows = pd.concat(frames).sort_values(["site_id", "property_id"], kind="stable")
            if "aliquot" in rows:
                rows["aliquot_id"] = ids_of_aliquots(rows.site_id, rows.pop("aliquot")).array
            return rows.drop(columns=[column for column, usual in _DEFAULTS.items() if (rows[column] == usual).all()])

        for rows in parallel_map(rows_of_batch, range(batch_count)):  # made while the server works
            self._copy("observation", rows, [])


def _as_stored(rows: pd.DataFrame, property_id: int) -> pd.DataFrame:
    """Observations with a kind, a value and bounds in place of `low` and `high`, as `bis.kind_of` tells them apart."""
    results = rows.reindex(columns=["low", "high", "class", "replicate"])
    low, high = results.low.to_numpy(float), results.high.to_numpy(float)
    is_of_kind = {
        "class": results["class"].notna().to_numpy(),
        "exact": low == high,
        "above": high == np.inf,
        "below": low == -np.inf,
        "interval": np.ones(len(rows), bool),
    }
    first_fitting_kind = np.select(list(is_of_kind.values()), list(range(len(is_of_kind))))
    return rows.drop(columns=["low", "high"], errors="ignore").assign(
        property_id=property_id,
        replicate=results.replicate.fillna(1).to_numpy(int),
        kind=pd.Categorical.from_codes(first_fitting_kind, pd.Index(list(is_of_kind))),
        value=np.where(low == high, low, np.nan),
        lower=np.where((low < high) & np.isfinite(low), low, np.nan),
        upper=np.where((low < high) & np.isfinite(high), high, np.nan),
    )
