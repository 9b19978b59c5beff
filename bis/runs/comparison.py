"""How much two versions of a product differ, and what was different when they were made."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bis.errors import BisError
from bis.methods.amendments import amendments_since
from bis.stats.arrays import Floats
from bis.stats.geometry.grid import Window
from bis.store.database import Database
from bis.store.jobs import run_records
from bis.store.jobs.run_records import RecordedRead, RunRecord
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
    movement = Movement()
    shared = old.index.intersection(new.index)
    for name in old.columns.intersection(new.columns):
        before, after = old.loc[shared, name], new.loc[shared, name]
        if before.dtype.kind in "fi" and after.dtype.kind in "fi":
            movement.add(before.to_numpy(float, na_value=np.nan), after.to_numpy(float, na_value=np.nan))
        else:
            as_text = (lambda shape: shape.wkb_hex) if name == GEOMETRY else str
            movement.compared += len(shared)
            movement.changed += int((before.map(as_text) != after.map(as_text)).sum())
    movement.gained = len(new) - len(shared)
    movement.lost = len(old) - len(shared)
    return movement


def cell_difference(database: Database, old: Version, new: Version) -> Callable[[Window], Floats]:
    """A reader of new minus old on the new grid. For classes it gives 1 where they differ."""
    before, after = StoredRaster(database, old).on(new.grid), StoredRaster(database, new)

    def read(window: Window) -> Floats:
        difference = after.read(window) - before.read(window)
        return np.abs(np.sign(difference)) if new.content.is_categorical else difference

    return read


def _kind_of(version: Version) -> str:
    in_unit = f" in {version.content.unit}" if version.content.unit else ""
    return f"{version} is a {version.content.kind}{in_unit}"


def compare(database: Database, old: Version, new: Version) -> Difference:
    """Compare two versions of one kind and unit: their content, and the parameters, inputs and software used."""
    if old.content.kind != new.content.kind or old.content.unit != new.content.unit:
        raise BisError(f"{_kind_of(old)} and {_kind_of(new)}.", "Compare two of one kind and unit.")
    movement = _movement(database, old, new)
    is_same = old.content.checksum == new.content.checksum
    if old.run_id is None or new.run_id is None:
        loads = [f"{version} was loaded in revision {version.revision}" for version in (old, new) if version.revision]
        return Difference(str(old), str(new), is_same, parameters=[], inputs=loads, software=[], movement=movement)
    old_run = run_records.run_by_id(database, old.run_id)
    new_run = run_records.run_by_id(database, new.run_id)
    amendments = []
    if old_run.parameters["method"] == new_run.parameters["method"]:
        amendments = method_changes(new_run.parameters, old_run.method_revision, new_run.method_revision)
    return Difference(
        str(old),
        str(new),
        is_same,
        parameters=changes(old_run.parameters, new_run.parameters),
        inputs=list(_input_changes(database, old_run, new_run)),
        software=changes(old_run.software, new_run.software),
        movement=movement,
        method=amendments,
    )


def _movement(database: Database, old: Version, new: Version) -> dict[str, float]:
    """How much the content moved. That is not known of rasters whose cells were pruned."""
    if new.content.kind != "raster":
        return table_movement(read_tabular(database, old).frame, read_tabular(database, new).frame).summary()
    if old.is_pruned or new.is_pruned:
        return {}
    before = StoredRaster(database, old).on(new.grid)
    after = StoredRaster(database, new)
    movement = Movement()
    for window in new.grid.tiles():
        movement.add(before.read(window), after.read(window))
    return movement.summary(new.content.is_categorical)


def method_changes(keys: dict[str, Any], old_edition: int, new_edition: int) -> list[str]:
    """A line that names two editions of a job's method, and the reason for each amendment between them.

    It is empty if none of them concerns a job with these keys.
    """
    reasons = amendments_since(keys, min(old_edition, new_edition), max(old_edition, new_edition))
    return [f"{keys['method']}: edition {old_edition} -> {new_edition}", *reasons] if reasons else []


def changes(old: dict[str, Any], new: dict[str, Any], prefix: str = "") -> list[str]:
    """'key: old -> new' for each key whose value differs, through nested tables."""
    lines = []
    for key in sorted(old.keys() | new.keys()):
        before, after = old.get(key), new.get(key)
        if isinstance(before, dict) and isinstance(after, dict):
            lines += changes(before, after, f"{prefix}{key}.")
        elif before != after:
            lines.append(f"{prefix}{key}: {_setting(before)} -> {_setting(after)}")
    return lines


def _setting(value: object) -> str:
    return "not set" if value is None else str(value)


def _input_changes(database: Database, old_run: RunRecord, new_run: RunRecord) -> Iterator[str]:
    """A line for each input that two runs did not have alike."""
    if old_run.model_run or new_run.model_run:
        earlier, later = (run_records.run_by_id(database, run.model_run or run.run) for run in (old_run, new_run))
        if earlier.run != later.run:
            yield f"model: that of {earlier.job}@{earlier.version} -> that of {later.job}@{later.version}"
    old_reads = _reads_by_name(database, old_run.run)
    new_reads = _reads_by_name(database, new_run.run)
    for name in old_reads | new_reads:
        old, new = old_reads.get(name), new_reads.get(name)
        if old is None:
            yield f"{name}: newly read"
        elif new is None:
            yield f"{name}: no longer read"
        elif old.version_id and new.version_id:
            before = product_versions.version_by_id(database, old.version_id)
            after = product_versions.version_by_id(database, new.version_id)
            if before.content.checksum != after.content.checksum:
                yield f"{name}: version {before.version} -> {after.version}"
        else:
            added, removed = run_records.changed_rows(
                database, old.kind, [old.request, new.request], [old_run.revision, new_run.revision]
            )
            if added or removed:
                revisions = sorted(set(new.revisions or ()) ^ set(old.revisions or ()))
                when = f" (revision {', '.join(map(str, revisions))})" if revisions else ""
                yield f"{name}: {added:,} added, {removed:,} removed{when}"


def _reads_by_name(database: Database, run_id: int) -> dict[str, RecordedRead]:
    """What a run read, by names that are the same whichever version of a product it read."""
    reads: dict[str, RecordedRead] = {}
    for read in run_records.reads_of(database, run_id):
        name = describe_read(read.kind, read.request).partition("@")[0]
        if name in reads:
            name = f"{name} ({len(reads)})"
        reads[name] = read
    return reads


def describe_read(kind: str, request: dict[str, Any]) -> str:
    """Name an input of a run in a few words, such as 'observations of clay'."""
    match kind:
        case "product":
            return str(request["product"])
        case "design":
            return f"design of {request['surveys'][0]}"
        case "values":
            return f"observations of {request['property']}"
        case "property":
            return f"definition of {request['property']}"
    return kind
