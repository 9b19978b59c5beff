"""How much two versions of a product differ, and what was different when they were made."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bis.errors import BisError
from bis.methods.amendments import amendments_since
from bis.stats.arrays import Floats
from bis.stats.geometry.grid import Window
from bis.store.database import Database
from bis.store.jobs import job_records
from bis.store.products import product_versions
from bis.store.products.product_versions import Version
from bis.store.products.raster_tiles import StoredRaster
from bis.store.products.tabular import GEOMETRY, read_tabular


@dataclass
class Movement:
    """Running statistics of new minus old, over the cells or table entries that both versions have."""

    compared: int = 0
    changed: int = 0
    gained: int = 0
    lost: int = 0
    largest: float = 0.0
    _sums: Floats = field(default_factory=lambda: np.zeros(3), repr=False)

    def add(self, old: Floats, new: Floats) -> None:
        """Take in one more tile or column. NaN is an empty cell."""
        difference = (new - old)[~np.isnan(old) & ~np.isnan(new)]
        self.gained += int(np.sum(np.isnan(old) & ~np.isnan(new)))
        self.lost += int(np.sum(~np.isnan(old) & np.isnan(new)))
        self.compared += difference.size
        self.changed += int(np.count_nonzero(difference))
        self.largest = max(self.largest, float(np.abs(difference).max(initial=0)))
        self._sums += difference.sum(), np.abs(difference).sum(), np.square(difference).sum()

    def summary(self, categorical: bool = False) -> dict[str, float]:
        """The counts and, unless the values are classes, the sizes of the differences."""
        counts = {"compared": self.compared, "changed": self.changed, "gained": self.gained, "lost": self.lost}
        mean, absolute, square = (self._sums / max(self.compared, 1)).tolist()
        sizes = {"mean": mean, "mean_absolute": absolute, "root_mean_square": math.sqrt(square)}
        return {**counts} if categorical else {**counts, **sizes, "largest": self.largest}


@dataclass(frozen=True)
class Difference:
    """What changed from one version to another, as sentences, and how much the content moved."""

    old: str
    new: str
    is_same: bool
    parameters: list[str]
    inputs: list[str]
    software: list[str]
    movement: dict[str, float]
    method: list[str] = field(default_factory=list)


def table_movement(old: pd.DataFrame, new: pd.DataFrame) -> Movement:
    """Compare two tables. Rows are matched by survey, site or id if those are unique, or else by their order."""
    keys = [name for name in ("survey", "site", "id") if name in old and name in new]
    if keys and not old.duplicated(keys).any() and not new.duplicated(keys).any():
        old, new = old.set_index(keys), new.set_index(keys)
    movement, shared = Movement(), old.index.intersection(new.index)
    for name in old.columns.intersection(new.columns):
        before, after = old.loc[shared, name], new.loc[shared, name]
        if before.dtype.kind in "fi" and after.dtype.kind in "fi":
            movement.add(before.to_numpy(float, na_value=np.nan), after.to_numpy(float, na_value=np.nan))
        else:
            spell = (lambda shape: shape.wkb_hex) if name == GEOMETRY else str
            movement.compared += len(shared)
            movement.changed += int((before.map(spell) != after.map(spell)).sum())
    movement.gained, movement.lost = len(new) - len(shared), len(old) - len(shared)
    return movement


def cell_difference(database: Database, old: Version, new: Version) -> Any:
    """A reader of new minus old on the new grid. For classes it gives 1 where they differ."""
    before, after = StoredRaster(database, old).on(new.grid), StoredRaster(database, new)

    def read(window: Window) -> Floats:
        difference = after.read(window) - before.read(window)
        return np.abs(np.sign(difference)) if new.content.is_categorical else difference

    return read


def _kind_of(version: Version) -> str:
    return f"{version} is a {version.content.kind}" + (f" in {version.content.unit}" if version.content.unit else "")


def compare(database: Database, old: Version, new: Version) -> Difference:
    """Compare two versions of one kind and unit: their content, and the parameters, inputs and software used."""
    if old.content.kind != new.content.kind or old.content.unit != new.content.unit:
        raise BisError(f"{_kind_of(old)} and {_kind_of(new)}. Compare two of one kind and unit.")
    movement: dict[str, float] = {}
    if new.content.kind != "raster":
        movement = table_movement(*(read_tabular(database, each).frame for each in (old, new))).summary()
    elif not (old.is_pruned or new.is_pruned):
        moved, before, after = Movement(), StoredRaster(database, old).on(new.grid), StoredRaster(database, new)
        for window in new.grid.tiles():
            moved.add(before.read(window), after.read(window))
        movement = moved.summary(new.content.is_categorical)
    same = old.content.checksum == new.content.checksum
    if old.run_id is None or new.run_id is None:
        loads = [f"{each} was loaded in revision {each.revision}" for each in (old, new) if each.revision]
        return Difference(str(old), str(new), same, [], loads, [], movement)
    first, second = job_records.run_by_id(database, old.run_id), job_records.run_by_id(database, new.run_id)
    inputs = list(_input_changes(database, first, second))
    parameters, software = changes(first.parameters, second.parameters), changes(first.software, second.software)
    method = first.parameters["method"]
    revisions = (first.method_revision, second.method_revision)
    corrected = method_changes(second.parameters, *revisions) if method == second.parameters["method"] else []
    return Difference(str(old), str(new), same, parameters, inputs, software, movement, corrected)


def method_changes(keys: dict[str, Any], old: int, new: int) -> list[str]:
    """A line that names two revisions of a job's method, and the reason for each correction between them.

    It is empty if none of them concerns a job with these keys.
    """
    reasons = amendments_since(keys, min(old, new), max(old, new))
    return [f"{keys['method']}: revision {old} -> {new}", *reasons] if reasons else []


def changes(old: dict[str, Any], new: dict[str, Any], prefix: str = "") -> list[str]:
    """'key: old -> new' for each key whose value differs, through nested tables."""
    found = []
    for key in sorted(old.keys() | new.keys()):
        before, after = old.get(key), new.get(key)
        if isinstance(before, dict) and isinstance(after, dict):
            found += changes(before, after, f"{prefix}{key}.")
        elif before != after:
            before, after = ("not set" if each is None else each for each in (before, after))
            found.append(f"{prefix}{key}: {before} -> {after}")
    return found


def _input_changes(database: Database, first: Any, second: Any) -> Iterator[str]:
    def by_name(run: Any) -> dict[str, Any]:
        named: dict[str, Any] = {}
        for read in job_records.reads_of(database, run.run):
            name = describe_read(read.kind, read.request).partition("@")[0]
            named[name if name not in named else f"{name} ({len(named)})"] = read
        return named

    if first.model_run or second.model_run:
        earlier, later = (job_records.run_by_id(database, run.model_run or run.run) for run in (first, second))
        if earlier.run != later.run:
            yield f"model: that of {earlier.job}@{earlier.version} -> that of {later.job}@{later.version}"
    old, new = by_name(first), by_name(second)
    for name in old | new:
        if name not in old or name not in new:
            yield f"{name}: {'no longer' if name in old else 'newly'} read"
        elif old[name].kind == "product":
            before, after = (product_versions.version_by_id(database, each[name].version_id) for each in (old, new))
            if before.content.checksum != after.content.checksum:
                yield f"{name}: version {before.version} -> {after.version}"
        else:
            requests = old[name].request, new[name].request
            added, removed = job_records.changed_rows(
                database, old[name].kind, requests, [first.revision, second.revision]
            )
            if added or removed:
                revisions = sorted(set(new[name].revisions or ()) ^ set(old[name].revisions or ()))
                when = f" (revision {', '.join(map(str, revisions))})" if revisions else ""
                yield f"{name}: {added:,} added, {removed:,} removed{when}"


def describe_read(kind: str, request: dict[str, Any]) -> str:
    """Name an input of a run in a few words, such as 'observations of clay'."""
    if kind == "product":
        return str(request["product"])
    if kind == "design":
        return f"design of {request['surveys'][0]}"
    wording = {"values": "observations of {}", "property": "definition of {}"}
    return wording.get(kind, kind).format(request.get("property"))
